"""What a tenant's choice will cost, and when: it is rehearsed, and billing's rules read the result."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

from caravel_billing.base.clock import MONTHS_IN, Interval, add_months
from caravel_billing.base.errors import Refused
from caravel_billing.base.money import half_up
from caravel_billing.config import Config
from caravel_billing.core.fair_bill import periods
from caravel_billing.core.fair_bill.exposure import measure, period_rate
from caravel_billing.core.fair_bill.price_changes import own_plan
from caravel_billing.core.fair_bill.price_history import load_price_history
from caravel_billing.core.fair_bill.service_record import load_service_record
from caravel_billing.core.fair_bill.wanted import wanted_items
from caravel_billing.core.fair_bill.worth import Period, terms_at
from caravel_billing.core.invoices.tax import at_rate, with_tax
from caravel_billing.core.selling import choices
from caravel_billing.core.selling.choices import Choice
from caravel_billing.core.tenants import activity, limits
from caravel_billing.core.tenants.account import Account, load_account
from caravel_billing.core.tenants.relays import set_anchor
from caravel_billing.core.usage.estimate import next_invoice
from caravel_billing.store.records import Subscription
from caravel_billing.store.transaction import Tx

DRIFT = 5_000  # in ten minutes, part of a month changes by about one part in this many of its price


@dataclass(frozen=True)
class Forecast:
    """Each amount is with tax, and before coupons and the balance."""

    interval: Interval
    recurring: int  # for all that they rent, once any trial is over
    recurring_before: int  # for the interval that they had
    at_once: int = 0
    credit: int = 0  # for unused time, at once
    next_at: int | None = None
    next_amount: int | None = None  # negative where unused time outweighs the renewal
    rest_of_period: int = 0  # the part of that which is for the period that is running
    free_until: int | None = None  # the end of a trial
    replaces_invoice: bool = False  # their unpaid first one

    @property
    def amounts(self) -> list[int]:
        return [self.at_once, self.credit, self.next_amount or 0, self.recurring]

    def agrees_with(self, shown: list[int]) -> bool:
        """But for what the minutes since then have worn off."""
        slack = max(1, max(self.recurring, self.recurring_before) // DRIFT)
        gaps = [abs(a - b) for a, b in zip(shown, self.amounts, strict=False)]
        return len(shown) == len(self.amounts) and max(gaps) <= slack and gaps[-1] == 0


def forecast(tx: Tx, config: Config, pubkey: str, choice: Choice) -> Forecast:
    """Changes nothing, counts towards no limit, and raises what making the choice would raise."""
    with tx.rehearsal():
        limits.sign_up(tx, config, pubkey)
        before = load_account(tx, pubkey)
        was = _recurring(tx, config, before)
        unbilled = measure(tx, config, before).unbilled if _has_running_period(before) else 0
        choices.apply(tx, config, pubkey, choice)
        after = _with_addons_settled(tx, config, pubkey)
        tenant = after.tenant
        found = Forecast(
            tenant.next_interval or tenant.interval,
            _recurring(tx, config, after),
            was,
            free_until=tenant.trial_ends_at if any(map(tenant.is_trying, after.relays)) else None,
        )
        if tenant.suspended_at is not None and tenant.resuming_since is None:
            if found.recurring > was or choice.kind == "interval":
                raise Refused("Your relays are suspended. Bring them back first, and then make this change.")
        elif not config.mode.bills_in_advance:
            found = _with_next_invoice(tx, config, after, found)
        elif _has_running_period(after) and not after.must_change_interval and _wanted(config, after):
            found = _within_period(tx, config, before, after, found, unbilled)
        else:
            found = _with_new_subscription(tx, config, before, after, found)
    return found


def apply_as_shown(tx: Tx, config: Config, pubkey: str, choice: Choice, shown: list[int]) -> Forecast | None:
    """If its amounts are no longer those that were shown, nothing changes and the new ones are given."""
    limits.sign_up(tx, config, pubkey)
    if not (found := forecast(tx, config, pubkey, choice)).agrees_with(shown):
        return found
    choices.apply(tx, config, pubkey, choice)
    return None


def _has_running_period(account: Account) -> bool:
    current, first = account.subscription, account.first_invoice
    return current is not None and current.ended_at is None and (first is None or first.status == "paid")


def _wanted(config: Config, account: Account) -> dict[str, int]:
    return wanted_items(config, account.tenant, account.relays)


def _with_addons_settled(tx: Tx, config: Config, pubkey: str) -> Account:
    """A pass grants and revokes add-ons within seconds, and only then are they in the record of service."""
    tenant = load_account(tx, pubkey).tenant
    for addon in sorted({*tenant.addons} ^ {*tenant.granted_addons}):
        type, status = (
            ("addon_granted", "active") if addon in tenant.addons else ("addon_revoked", "inactive")
        )
        activity.record(tx, pubkey, type, "addon", addon, plan=addon, status=status)
    if tenant.addons and tenant.anchor_at is None and not config.mode.bills_in_advance:
        set_anchor(tx, pubkey, tx.now)
    tx.finish()
    return load_account(tx, pubkey)


def _price_of(tx: Tx, config: Config, account: Account, counts: Mapping[str, int]) -> int:
    """For a period that began now, at the interval that they have chosen."""
    tenant = account.tenant
    prices, record = load_price_history(tx, config), load_service_record(tx, tenant)
    interval = tenant.next_interval or tenant.interval
    terms = (terms_at(prices, record, plan, tx.now, interval) for plan in counts)
    return with_tax(config, tenant, *(each.amount * counts[each.id] for each in terms if each)).total


def _recurring(tx: Tx, config: Config, account: Account) -> int:
    rented = [relay.plan for relay in account.relays if relay.switched_on]
    return _price_of(tx, config, account, Counter([*rented, *account.tenant.addons]))


def _with_next_invoice(tx: Tx, config: Config, account: Account, found: Forecast) -> Forecast:
    coming = next_invoice(tx, config, account)
    return replace(found, next_at=coming.at, next_amount=coming.total) if coming else found


def _with_new_subscription(
    tx: Tx, config: Config, before: Account, after: Account, found: Forecast
) -> Forecast:
    """Any that they have ends now, and another begins if there is something to bill."""
    current, wanted = after.subscription, _wanted(config, after)
    if current and _has_running_period(after):
        left = _left_to_settle(tx, config, current)
        found = replace(found, at_once=max(0, left), credit=max(0, -left))
    elif current and wanted == _wanted(config, before) and not after.must_change_interval:
        return found  # their unpaid first invoice stays as it is
    elif current:
        found = replace(found, replaces_invoice=True)
    if not wanted:
        return _with_next_invoice(tx, config, replace(after, subscriptions=[]), found)
    price = _price_of(tx, config, after, wanted)
    renews_at = add_months(tx.now, MONTHS_IN[found.interval])
    return replace(found, at_once=found.at_once + price, next_at=renews_at)


def _left_to_settle(tx: Tx, config: Config, subscription: Subscription) -> int:
    ended = periods.standings(tx, config, replace(subscription, ended_at=tx.now))
    lines = [periods.correction(config, each) for each in ended if each.closed.end > tx.now]
    return sum(line.amount + line.tax for line in lines)


def _within_period(
    tx: Tx, config: Config, before: Account, after: Account, found: Forecast, unbilled_before: int
) -> Forecast:
    exposure, current = measure(tx, config, after), after.subscription
    assert current
    lines = [exposure.unbilled]
    if config.mode.uses_stripe:
        had, has = _wanted(config, before), _wanted(config, after)
        prorated = [unbilled_before, *_prorations(config, after, had, has, exposure.period, tx.now)]
        lines = prorated if abs(sum(prorated) - exposure.unbilled) <= len(prorated) else lines
    rest = at_rate(period_rate(tx, config, after), *lines).total
    if exposure.needs_invoice(after.increase_invoice):
        found, rest = replace(found, at_once=rest), 0
    if (current.invoiced_until or 0) > current.period_end and after.early_renewal is None:
        return replace(found, next_at=current.period_end, next_amount=rest, rest_of_period=rest)  # paid early
    found = _with_next_invoice(tx, config, after, found)
    return replace(found, next_amount=(found.next_amount or 0) + rest, rest_of_period=rest)


def _prorations(
    config: Config, account: Account, had: Mapping[str, int], has: Mapping[str, int], period: Period, now: int
) -> list[int]:
    """Stripe credits a changed item and bills it anew, and rounds each of those lines by itself."""
    left = Fraction(period.end - now, period.priced_seconds)
    return [
        sign * half_up(own_plan(config, account.tenant, plan).amount * count * left)
        for sign, items in ((-1, had), (1, has))
        for plan, count in items.items()
    ]
