"""What a period of service is worth: price, times time served, over the length of the period. It is pure."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

from caravel_billing.base.clock import DAY, HOUR, MONTHS_IN, Interval, add_months, months_since
from caravel_billing.base.money import half_up
from caravel_billing.config import Plan
from caravel_billing.core.fair_bill.price_history import PriceHistory
from caravel_billing.core.fair_bill.service_record import ServiceRecord
from caravel_billing.core.tenants.account import Account
from caravel_billing.store.records import Subscription

NOTICE_SECONDS = 7 * DAY  # between announcing a rise and the first renewal that may bear it


@dataclass(frozen=True)
class Period:
    start: int
    end: int
    ended_at: int  # before `end`, where the subscription ended early
    # These two are the start and length of the period itself, or of the earlier one whose rest it is.
    priced_from: int
    priced_seconds: int
    interval: Interval = "month"

    @classmethod
    def whole(cls, start: int, end: int) -> "Period":
        return cls(start, end, end, start, end - start)

    @classmethod
    def holding(cls, moment: int, anchor: int, interval: Interval) -> "Period":
        months = MONTHS_IN[interval]
        passed = months_since(anchor, moment) // months * months
        return replace(
            cls.whole(add_months(anchor, passed), add_months(anchor, passed + months)), interval=interval
        )

    @classmethod
    def resumed_by(cls, subscription: Subscription) -> "Period | None":
        """The rest of an earlier period, with which a restored tenant's subscription begins."""
        start, seconds = subscription.started_at, subscription.resumed_period_seconds
        if start is None or seconds is None:
            return None
        return cls(
            start,
            subscription.anchor,
            subscription.anchor,
            subscription.resumed_period_start or start,
            seconds,
            subscription.interval,
        )


@dataclass(frozen=True)
class WorthLine:
    name: str  # the relay's subdomain and its plan, or the add-on
    price: int
    seconds: int
    amount: int


def period_at(account: Account, moment: int) -> Period | None:
    """The tenant's period that holds that moment, if nothing ends it early. None while they have none."""
    anchor, subscription = account.anchor, account.subscription
    if anchor is None:
        return None
    if subscription and moment < anchor and (resumed := Period.resumed_by(subscription)):
        return resumed
    return Period.holding(moment, anchor, subscription.interval if subscription else "month")


def terms_at(
    prices: PriceHistory, record: ServiceRecord, plan_id: str, moment: int, interval: Interval
) -> Plan | None:
    """The tenant's terms, but for a rise of which they have had less than a week's notice."""
    terms = None
    for since, announced_at, plan in _versions(prices, record, plan_id):
        if terms and since > moment:
            break
        offered = plan.by_the(interval)
        is_too_soon = moment < announced_at + NOTICE_SECONDS and record.has_plan_at(plan_id, announced_at)
        if not (terms and offered.amount > terms.amount and is_too_soon):
            terms = offered
    return terms


def _versions(prices: PriceHistory, record: ServiceRecord, plan_id: str) -> Iterator[tuple[int, int, Plan]]:
    """The listed prices with the tenant's own laid over them: since when, when announced, and what."""
    own = [each for each in record.own_prices if each.plan == plan_id]
    announced = {0: 0} | {since: since for since, _ in prices.plan_versions(plan_id)[1:]}
    for since, announced_at in sorted((announced | {each.since: each.created_at for each in own}).items()):
        if listed := prices.plan_at(plan_id, since):
            amount = next((each.amount for each in reversed(own) if each.since <= since), None)
            yield since, announced_at, listed if amount is None else _priced_at(listed, amount)


def _priced_at(listed: Plan, amount: int) -> Plan:
    """A year keeps its discount."""
    yearly = listed.yearly_amount and half_up(Fraction(listed.yearly_amount * amount, listed.amount))
    return listed.model_copy(update={"amount": amount, "yearly_amount": yearly, "stripe_price_id": None})


def terms_in_force(
    prices: PriceHistory, record: ServiceRecord, plan_id: str, period: Period, unless_taken: int
) -> Plan | None:
    """The terms at the period's start, or when the tenant first took the plan within it.

    `unless_taken` is the moment to use for a plan that they have not had in that period.
    """
    taken = []
    for span in record.spans:
        # What they ask for during a suspension is taken only when the rest of their period begins.
        is_in_suspension = span.status == "delinquent" and span.since > period.priced_from
        earliest = period.start if is_in_suspension else period.priced_from
        if span.plan == plan_id and span.until > earliest and span.since < period.end:
            taken.append(max(span.since, earliest))
    return terms_at(prices, record, plan_id, min(taken, default=unless_taken), period.interval)


def worth_of(
    prices: PriceHistory, record: ServiceRecord, period: Period, *, by_whole_hours: bool = False
) -> list[WorthLine]:
    """A line for each relay and paid plan, and for each add-on. Their sum is the period's worth."""
    served: Counter[tuple[str, str | None, str]] = Counter()
    for span in record.spans:
        seconds = min(span.until, period.ended_at) - max(span.since, period.start)
        if span.status == "active" and seconds > 0:
            served[span.subject, span.name, span.plan] += seconds
    plans = {plan for _, _, plan in served}
    terms = {plan: terms_in_force(prices, record, plan, period, period.start) for plan in plans}
    lines, exact, rounded = [], Fraction(), 0
    for (_, subdomain, plan_id), seconds in served.items():
        if (plan := terms[plan_id]) is None or not plan.amount:
            continue
        if by_whole_hours:  # each line is then an invoice's, and is rounded by itself
            seconds = min(-(-seconds // HOUR) * HOUR, period.priced_seconds)
            exact, rounded = Fraction(), 0
        exact += Fraction(plan.amount * seconds, period.priced_seconds)
        name = f"{subdomain}: {plan.name}" if subdomain else plan.name
        lines.append(WorthLine(name, plan.amount, seconds, half_up(exact) - rounded))
        rounded = half_up(exact)
    return lines


def total(lines: list[WorthLine]) -> int:
    return sum(line.amount for line in lines)
