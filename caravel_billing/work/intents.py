"""Creating something in Stripe once: the intent is stored first, and its id is the idempotency key."""

from collections.abc import Awaitable, Callable
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from caravel_billing.clock import HOUR
from caravel_billing.gateways.provider import ProviderFailed, ProviderRefused
from caravel_billing.store.records import Intent, intents
from caravel_billing.store.transaction import Tx

P = ParamSpec("P")
T = TypeVar("T")

KEY_LIFE_SECONDS = 23 * HOUR  # Stripe keeps a key for at least 24


class Writer(Protocol):
    async def write(
        self, change: Callable[Concatenate[Tx, P], T], /, *args: P.args, **kwargs: P.kwargs
    ) -> T: ...


async def create_once(
    writer: Writer, purpose: str, params: dict[str, Any], create: Callable[..., Awaitable[T]]
) -> T:
    """Calls `create(**params, key=…)`, or repeats the call for this purpose that got no answer.

    Keys expire, so the caller has looked in Stripe first. It calls `forget` as it stores the result.
    """
    intent = await writer.write(_intend, purpose, params)
    try:
        return await create(**intent.params, key=intent.id)
    except (ProviderFailed, ProviderRefused):
        await writer.write(Tx.remove, Intent, intents.c.id == intent.id)  # that key would only fail again
        raise


def forget(tx: Tx, purpose: str) -> None:
    tx.remove(Intent, intents.c.purpose == purpose)


def _intend(tx: Tx, purpose: str, params: dict[str, Any]) -> Intent:
    tx.lock(f"intent {purpose}")
    intent = tx.get(Intent, purpose)
    if intent is None or tx.now - intent.created_at >= KEY_LIFE_SECONDS:
        forget(tx, purpose)
        intent = Intent(purpose, tx.new_id(), params, tx.now)
        tx.add(intent)
    return intent
