"""What one pass over a tenant works with, and the steps that the rules ask of it."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Concatenate, ParamSpec, TypeVar

from caravel_billing.config import Config
from caravel_billing.core.services import Services
from caravel_billing.core.tenants.account import Account, get_tenant, load_account
from caravel_billing.store.records import Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.work import queue
from caravel_billing.work.worker import Job

P = ParamSpec("P")
T = TypeVar("T")


class PassContext:
    def __init__(self, services: Services, job: Job, account: Account) -> None:
        self.services = services
        self.config = services.config
        self.job = job
        self.account = account
        self.pubkey = account.tenant.pubkey
        self.read_at: dict[str, int] = {}  # when each Stripe object was last read, to spare a second read
        self._keys_made = 0

    @property
    def tenant(self) -> Tenant:
        return self.account.tenant

    @property
    def now(self) -> int:
        return self.services.clock.now()

    def new_key(self) -> str:
        """An idempotency key for a change of state, which Stripe would refuse to make twice anyway."""
        self._keys_made += 1
        return f"{self.job.lease.token}-{self._keys_made}"

    async def write(self, change: Callable[Concatenate[Tx, P], T], /, *args: P.args, **kwargs: P.kwargs) -> T:
        """Commits `change`, if this pass still holds its lease, and brings `account` up to date."""

        def transaction(tx: Tx) -> tuple[T, Account]:
            if tx.is_postgres:  # SQLite has one writer as it is
                get_tenant(tx, self.pubkey, lock=True)
            queue.check_held(tx, self.job.lease)
            return change(tx, *args, **kwargs), load_account(tx, self.pubkey)

        result, self.account = await self.services.db.write(transaction)
        return result


@dataclass(frozen=True)
class Step:
    """Something to do, from `due_at` on. Doing it changes the account so that it is not asked for again."""

    summary: str
    act: Callable[[PassContext], Awaitable[object]]
    due_at: float = 0


def writing(
    change: Callable[Concatenate[Tx, Config, str, P], object], /, *args: P.args, **kwargs: P.kwargs
) -> Callable[[PassContext], Awaitable[object]]:
    """The act of a step that is one transaction. `change` is given the configuration and the tenant."""
    return lambda context: context.write(change, context.config, context.pubkey, *args, **kwargs)
