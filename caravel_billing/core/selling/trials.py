"""The reminder and the end of a trial or of time bought elsewhere. Then a relay is billed like any other."""

from collections.abc import Callable, Iterator

from caravel_billing.base.clock import DAY
from caravel_billing.config import Config
from caravel_billing.core.tenants.account import Account, load_relays
from caravel_billing.core.tenants.notify import notify
from caravel_billing.core.tenants.pass_context import Step, writing
from caravel_billing.store.records import FreeTimeState, Relay, Tenant
from caravel_billing.store.transaction import Tx

REMINDER_SECONDS = 3 * DAY  # a shorter trial is reminded of as it begins

_Change = Callable[[Tx, Config, str, FreeTimeState, int], None]


def steps(account: Account) -> Iterator[Step]:
    tenant = account.tenant
    if tenant.trial_state:
        yield from _steps("the trial", _move_trial, tenant.trial_state, tenant.trial_ends_at or 0)
    prepaid = {(each.paid_until or 0, each.prepaid_state) for each in account.relays if each.is_prepaid}
    for ends_at, state in sorted(prepaid, key=lambda each: (each[0], each[1] or "")):
        yield from _steps("prepaid time", _move_prepaid, state or "running", ends_at)


def _steps(what: str, move: _Change, state: FreeTimeState, ends_at: int) -> Iterator[Step]:
    if state == "running":
        yield Step(f"say that {what} ends", writing(move, "reminded", ends_at), ends_at - REMINDER_SECONDS)
    if state != "over":
        yield Step(f"end {what}", writing(move, "over", ends_at), ends_at)


def _move_trial(tx: Tx, _config: Config, pubkey: str, state: FreeTimeState, ends_at: int) -> None:
    tx.change(Tenant, pubkey, trial_state=state)
    _follow_up(tx, pubkey, state, "trial_ending", ends_at)


def _move_prepaid(tx: Tx, _config: Config, pubkey: str, state: FreeTimeState, ends_at: int) -> None:
    for relay in load_relays(tx, pubkey):
        if relay.is_prepaid and relay.paid_until == ends_at:
            tx.change(Relay, relay.id, prepaid_state=state)
    _follow_up(tx, pubkey, state, "prepaid_ending", ends_at)


def _follow_up(tx: Tx, pubkey: str, state: FreeTimeState, reminder: str, ends_at: int) -> None:
    if state == "over":
        tx.change(Tenant, pubkey, unbilled_unchecked=True)
    else:
        notify(tx, pubkey, reminder, ends_at, ends_at=ends_at)
