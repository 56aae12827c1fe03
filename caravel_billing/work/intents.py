"""Creating something in Stripe once: the intent is stored first, and its id is the idempotency key."""

from collections.abc import Awaitable, Callable
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from sqlalchemy import update

from caravel_billing.base.clock import HOUR, MINUTE
from caravel_billing.gateways.stripe.values import StripeRefused, StripeServerError
from caravel_billing.store.transaction import Tx
from caravel_billing.store.work_records import Intent, intents

P = ParamSpec("P")
T = TypeVar("T")

KEY_LIFE_SECONDS = 23 * HOUR  # Stripe keeps a key for at least 24
SEARCH_LAG_SECONDS = 2 * MINUTE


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
    except StripeRefused:
        await writer.write(Tx.remove, Intent, intents.c.id == intent.id)  # that key would only fail again
        raise
    except StripeServerError:
        await writer.write(_doubt, intent)
        raise


def is_unanswered(tx: Tx, purpose: str) -> bool:
    """A call was made for it, and `create_once` would repeat that one."""
    intent = tx.get(Intent, purpose)
    return intent is not None and intent.expires_at > tx.now


def stored_at(intent: Intent) -> int:
    """When it was stored; or an earlier time, once Stripe has failed on it."""
    return intent.expires_at - KEY_LIFE_SECONDS


def forget(tx: Tx, purpose: str) -> None:
    tx.remove(Intent, intents.c.purpose == purpose)


def _doubt(tx: Tx, intent: Intent) -> None:
    """Its key now replays the failure, yet the work may be done: a new key waits until that would show."""
    expires_at = min(intent.expires_at, tx.now + SEARCH_LAG_SECONDS)
    tx.execute(update(intents).where(intents.c.id == intent.id).values(expires_at=expires_at))


def _intend(tx: Tx, purpose: str, params: dict[str, Any]) -> Intent:
    tx.lock(f"intent {purpose}")
    intent = tx.get(Intent, purpose)
    # A customer is replaced only once Stripe has deleted it, and whatever was made for it went with it.
    is_for_another = intent and intent.params.get("customer_id") != params.get("customer_id")
    if intent is None or intent.expires_at <= tx.now or is_for_another:
        forget(tx, purpose)
        intent = Intent(purpose, tx.new_id(), params, tx.now + KEY_LIFE_SECONDS)
        tx.add(intent)
    return intent
