"""Judges amounts: what each tenant paid or owes, against what they were served.

It takes nothing from `caravel_billing.core`, so that a mistake there cannot be repeated here.
"""

import itertools
import math
from collections import Counter
from fractions import Fraction

from caravel_billing.store.credit_records import Balance
from caravel_billing.store.records import Activity, Invoice, Payment, Quote
from caravel_billing.store.usage_records import Statement, Use
from tests.simulation.charges import (
    AGAIN,
    Books,
    has_bounced,
    lines_of,
    opens_a_period,
    reference,
    units_per_sat,
)
from tests.simulation.own_books import is_own
from tests.simulation.selling import interval_of
from tests.simulation.service import DAY, HOUR, Period, Service, months_after
from tests.simulation.shared_account import subscription_of
from tests.simulation.verdict import require

MICROCENTS = 1_000_000
FIRST_INVOICE_SECONDS = 23 * HOUR
PROCESSING_SECONDS = 3 * DAY  # Stripe lets no first invoice expire while a card is processing
LEAD_SECONDS = 120  # from an imported tenant's subscription to its first invoice
ROUND_SECONDS = HOUR  # a silent wallet is waited for
CALL_MICROCENTS = {"usd": 100_000, "sat": 1_000}  # 0.001 of a dollar, or of a sat


async def judge(world, player, prices):
    """Call it when every subscription has ended and billing is at rest."""
    activities = await _theirs(world, Activity, player)
    prices = prices.of(player.pubkey)
    prices.breaks = [(await _wound_down_at(world, player, since), until) for since, until in prices.breaks]
    service = Service(activities, prices)
    if world.config.mode.bills_in_advance:
        billed = await _judge_subscriptions(world, player, service, activities)
    else:
        billed = await _judge_windows(world, player, service)
    paid = await _paid_or_owed(world, player) - await _billed_for_usage(world, player)
    require(paid == billed, "a tenant pays what their periods were billed", player.pubkey[:6], paid, billed)
    calls = [each for each in await _theirs(world, Use, player) if each.meter == "calls"]
    charged = sum(each.charged_microcents for each in calls)
    price = CALL_MICROCENTS[world.config.billing.currency]
    require(charged == player.calls * price, "calls cost what the plan of their time says", charged)


async def _theirs(world, record, player):
    return [each for each in await world.stored(record) if each.tenant == player.pubkey]


async def _wound_down_at(world, player, since):
    """A subscription cannot be ended while a card processes its first payment, and is billed meanwhile."""
    for invoice in await world.invoices(player.pubkey, "paid") if player.had_a_slow_card else ():
        paid_at = invoice["status_transitions"]["paid_at"]
        is_first = invoice["billing_reason"] == "subscription_create" and not is_own(invoice)
        if is_first and max(invoice["created"], paid_at - PROCESSING_SECONDS) <= since < paid_at:
            return world.caught_up(paid_at) if world.charges_of(invoice) else since
    return since


# The money


async def _paid_or_owed(world, player):
    """All that came from the tenant or was given to them, less what they still have, plus their debts."""
    quotes = {each.payment_hash: each for each in await _theirs(world, Quote, player)}
    by_lightning = sum(
        math.floor(each.amount_sats * units_per_sat(world, quotes[each.payment_hash]))
        for each in world.lightning.invoices.values()
        if each.settled_at is not None and each.payment_hash in quotes
    )
    left = sum(
        Fraction(each.microcents, MICROCENTS)
        for each in await _theirs(world, Balance, player)
        if each.account == "cash" or each.account.startswith("cpn_")
    )
    if await world.customers(player.pubkey):
        left += await world.stripe_credit(player.pubkey) - await _moved_by_others(world, player)
    owed = sum(each["amount_remaining"] for each in await world.invoices(player.pubkey, "open"))
    owed += sum(
        each.amount_remaining
        for each in await _own_invoices(world, player)
        if each.status in ("open", "closed")
    )
    payments = await _theirs(world, Payment, player)
    by_hand = sum(each.amount for each in payments if (each.method, each.state) == ("hand", "applied"))
    return await world.paid_by_card(player.pubkey) + by_lightning + by_hand + player.given - left + owed


async def _moved_by_others(world, player):
    """What credit notes gave, less the credit that Stripe spent on invoices that are not ours to collect."""
    invoices = {each["id"]: each for each in await world.invoices(player.pubkey)}
    noted = sum(
        each["pre_payment_amount"]
        for each in await world.credit_notes(player.pubkey)
        if invoices[each["invoice"]]["status"] != "void"
    )
    for change in await world.balance_changes(player.pubkey):
        invoice = invoices.get(change["invoice"])
        is_elsewhere = change["invoice"] and (not invoice or invoice["status"] == "uncollectible")
        if change["type"] == "credit_note" or is_elsewhere:
            noted -= change["amount"]
    # A debt on a customer's balance goes with them.
    ends = [each.balance_changes[-1:] for each in world.deleted_customers[player.pubkey]]
    return noted + sum(max(0, change["ending_balance"]) for each in ends for change in each)


async def _own_invoices(world, player):
    return [each for each in await _theirs(world, Invoice, player) if each.reason == "arrears"]


async def _billed_for_usage(world, player):
    """What it drew from the balance or gave back, and its statements before coupons."""
    balances = await _theirs(world, Balance, player)
    drawn = sum(each.microcents for each in balances if each.account in ("usage", "billed_usage"))
    void = {each["id"] for each in await world.invoices(player.pubkey, "void")} | player.forgiven
    stated = sum(
        each.total * (each.state == "invoiced") + sum(coupon["amount"] for coupon in each.coupons)
        for each in await _theirs(world, Statement, player)
        if each.invoice_id not in void
    )
    return Fraction(drawn, MICROCENTS) + stated


# In arrears


async def _judge_windows(world, player, service):
    tenant, invoices = await world.tenant(player.pubkey), await _own_invoices(world, player)
    usage = [line for each in await _theirs(world, Statement, player) for line in each.lines]
    windows, total = [], 0
    for number in itertools.count() if tenant.anchor_at else ():
        start, end = (months_after(tenant.anchor_at, n) for n in (number, number + 1))
        windows.append(window := Period(start, end, end, end - start, is_renewal=number > 0))
        if end >= tenant.window_ends_at:
            waits = end > world.clock.now() or any(each.status == "open" for each in invoices)
            require(waits, "a closed window is billed", window)
            windows.append(Period(end, math.inf, math.inf, 0, is_renewal=True))
            break
        billed = sum(
            line["amount"]
            for invoice in invoices
            for line in invoice.lines
            if invoice.period_start == start
            and line not in usage
            and not (line["reference"] or "").startswith("spend_")
        )
        least, most = service.worth_by_the_hour(window)
        require(least <= billed <= most, "a window costs what it was worth", billed, least, most, window)
        total += billed * all(each.status != "void" for each in invoices if each.period_start == start)
    _judge_time_outside(world, service, windows)
    return total


# Under subscriptions


async def _judge_subscriptions(world, player, service, activities):
    invoices = await world.invoices(player.pubkey)
    subscriptions = await world.subscriptions(player.pubkey)
    periods = _periods(world, player, subscriptions, invoices, bool(service.prepaid_until))
    books = Books(world, player, periods)
    await books.read(invoices)
    charges = books.charges
    firsts = {
        subscription_of(each): each for each in invoices if each["billing_reason"] == "subscription_create"
    }
    for period in periods:
        first = None if period.is_renewal else firsts.get(period.subscription)
        if first and first["status"] == "void" and not has_bounced(world, player, first):
            _judge_free_start(world, player, service, period, charges[period], first)
            continue
        others = [each for other, its in charges.items() if other != period for each in its]
        _judge_period(service, period, charges[period], player.refunds, others, _let_off(period, charges))
        paid_at = first["status_transitions"]["paid_at"] if first else period.start
        _judge_trust(world, service, period, charges[period], since=paid_at or period.end)
    _judge_time_outside(world, service, periods)
    _judge_intervals(world, player, periods)
    _judge_restorations(player, service, activities, periods, invoices)
    return sum(_net(each) for each in charges.values()) + books.extras


def _periods(world, player, subscriptions, invoices, is_imported):
    periods = []
    for each in subscriptions:
        id, start, ended_at = (each[key] for key in ("id", "start_date", "ended_at"))
        require(ended_at is not None, "a subscription with nothing to bill ends", id)
        anchors = list(dict.fromkeys([*world.earlier_anchors[id], each["billing_cycle_anchor"]]))
        months = 12 if interval_of(each) == "year" else 1
        billed_early = [x["due_date"] for x in invoices if is_own(x) and subscription_of(x) == id]
        if start < (anchor := anchors[0]):
            overtaken = _overtaken_by_forgiving(player, invoices, anchor)
            begun = (x for x in reversed(periods) if x.start <= x.end and x.subscription not in overtaken)
            earlier = next(begun, None)
            if not earlier:
                require(is_imported and anchor - start <= LEAD_SECONDS, "only an import begins unbilled", id)
            is_alike = earlier and earlier.months == months
            length = earlier.length if is_alike else months_after(start, months) - start
            periods.append(Period(start, min(*anchors, ended_at), anchor, length, False, id, earlier, months))
        for anchor, limit in zip(anchors, [*anchors[1:], ended_at], strict=True):
            for number in itertools.count(0, months):
                since, until = months_after(anchor, number), months_after(anchor, number + months)
                if since > limit and since not in billed_early:
                    break
                end = min(until, limit)  # before its start, if they left after it was billed early
                periods.append(Period(since, end, until, until - since, since > start, id, None, months))
        for since in _resumptions_billed(world, id, invoices) - set(anchors):
            # It stayed paused for want of payment, so the period that was billed never ran.
            until = months_after(since, months)
            periods.append(Period(since, since, until, until - since, True, id, None, months))
    return periods


def _overtaken_by_forgiving(player, invoices, due_at):
    """Subscriptions that were on their way to Stripe as the tenant was given the days until `due_at`."""
    return {
        subscription_of(each)
        for since, until in player.promises
        for each in invoices
        if until == due_at
        and each["billing_reason"] == "subscription_create"
        and (each["status_transitions"]["voided_at"] or each["status_transitions"]["paid_at"] or 0) >= since
        and each["id"] not in player.forgiven
    }


def _resumptions_billed(world, subscription, invoices):
    """The start of each period that Stripe billed when it was asked to resume on a new anchor."""
    return {
        line["period"]["start"]
        for each in invoices
        if each["billing_reason"] == "subscription_update" and subscription_of(each) == subscription
        for line in lines_of(world, each)
        if opens_a_period(line)
    }


def _sum(charges, *states, before=math.inf):
    return sum(each.amount for each in charges if each.state in states and each.at < before)


def _net(charges):
    return sum(each.amount for each in charges if each.state in ("paid", "open"))


def _kept(charges):
    """What the invoices that stand charged for the period, less what went back. No correction adds to it."""
    by_invoice = Counter()
    for each in charges:
        if each.state in ("paid", "open") and not each.is_correction:
            by_invoice[each.invoice] += each.amount
    return sum((+by_invoice).values())


def _let_off(period, charges):
    """What was forgiven or given back of the earlier periods whose days this one resumes."""
    if not (earlier := period.resumes):
        return 0
    return max(0, _sum(charges[earlier], "forgiven", "given back")) + _let_off(earlier, charges)


def _judge_period(service, period, charges, refunds, others, let_off):
    """With nothing void or unpaid, it costs its worth, to within a cent for each line."""
    least, most = service.worth(period)
    forgiven, ended = (
        _sum(charges, "forgiven"),
        max(period.end, period.start + 1) + (period.end < period.due_end),
    )
    # Credit comes only out of what was paid beyond the worth, so neither a void nor a debt earns any.
    unpaid, paid = _sum(charges, "open", before=ended), _sum(charges, "paid", before=period.end)
    back = _sum(charges, "given back")
    floor = max(least - max(forgiven, 0) - back, min(least, paid) + unpaid)
    if refunded := {id for at, id, _, _ in refunds if at >= period.end} & {each.invoice for each in charges}:
        # An admin's refund leaves credit that was spent, as far as its invoice keeps that much.
        kept_for_others = max(0, _net(each for each in others if each.invoice in refunded))
        floor = max(-kept_for_others, least - max(forgiven, 0) - back)
    floor = max(min(floor, 0), floor - let_off)
    # What was billed before a void stands, as far as it was earned; and a debt stands until it is paid.
    voided_at = max([period.end, *(each.voided_at for each in charges if each.state == "forgiven")])
    ceiling = max(0, most - forgiven, min(most, _sum(charges, "paid", "open", before=voided_at + 1)))
    ceiling = max(ceiling, min(most, paid))  # a cancellation's own credit comes after the period
    if period.resumes:  # credit had paid for these days, and a void hands that back rather than forgiving it
        voided = [each for each in charges if each.state == "forgiven" and each.is_correction]
        handed_back = sum(max(0, min(each.amount, each.credit_used)) for each in voided)
        ceiling = max(ceiling, most - forgiven + handed_back)
    if back:  # it is never billed again, and credit comes only out of what was kept
        ceiling = max(most - forgiven - back, min(most, _kept(charges)))
    if (debt := _sum(charges, "open")) > 0:
        ceiling = max(ceiling, min(most, _sum(charges, "paid")) + debt)
    net, slack = _net(charges), max(1, len(charges)) + Fraction(1, 2)  # the worth is rounded once
    require(
        floor - slack <= net <= ceiling + slack,
        "a period costs what it was worth",
        *(net, floor, ceiling, period, charges),
    )


def _first_asked_at(world, invoice):
    """When its first round ended. Trouble on the operator's side puts that off until the next day's."""
    earliest, latest = invoice["created"], invoice["created"] + ROUND_SECONDS
    while latest < (invoice["failed_at"] or world.clock.now()) and world.had_trouble(earliest, latest):
        earliest, latest = earliest + DAY, world.caught_up(world.caught_up(latest) + DAY + ROUND_SECONDS)
    return min(invoice["failed_at"] or latest, latest)


def _judge_free_start(world, player, service, period, charges, first):
    require(_net(charges) == 0, "time under a void first invoice is free", period, charges)
    limit = FIRST_INVOICE_SECONDS + PROCESSING_SECONDS * player.had_a_slow_card
    since = _first_asked_at(world, first) if is_own(first) else period.start  # Stripe has its own limit
    late = service.seconds(world.caught_up(since + limit), period.end)
    late = [plan for _, plan in late if min(service.prices_in_force(plan, period))]
    require(not late, "a first invoice buys 23 hours", period)


def _judge_time_outside(world, service, periods):
    for start, end in service.outside(periods, world.clock.now()):
        require(end <= world.caught_up(start), "only trouble leaves time outside any period", start, end)


def _judge_intervals(world, player, periods):
    """A subscription has an interval that they chose."""
    for period in (each for each in periods if not each.is_renewal and not each.resumes):
        earlier = [(at, interval) for at, interval in player.intervals if at <= period.start]
        if period.months == 12:
            require(any(x == "year" for _, x in earlier), "only those who ask pay by the year", period)
        elif earlier and earlier[-1][1] == "year":
            require(period.start <= world.caught_up(earlier[-1][0]), "going yearly starts a year", period)


def _judge_trust(world, service, period, charges, since):
    """Increases past the limit are invoiced, or undone, by the time that billing has caught up."""
    changes = {at for span in service.served for at in (span.start, span.end) if since < at < period.end}
    pauses = [
        each
        for each in (*world.collection_pauses, *world.status_pauses)
        if each.subscription == period.subscription
    ]
    changes |= {each.end for each in pauses if since < each.end < period.end}
    in_hand = 0
    if period.resumes and period.start < period.end:  # it was paid for by the credit for the period before
        before = service.served_at(period.resumes.end - 1) or service.served_at(period.start)
        monthly = sum(
            max(service.prices.between(each.plan, 0, period.start)) * period.months_charged(each.plan)
            for each in before
        )
        in_hand = max(
            Fraction(monthly * (period.due_end - period.start), period.length),
            service.worth_if_unchanged(period, period.start),
        )
    for moment in sorted({since, *changes}):
        if (deadline := world.caught_up(moment)) >= period.end:
            return
        if any(each.start <= deadline and moment < each.end for each in pauses):
            continue  # nothing is invoiced during a pause
        moments = {moment, *(at for at in changes if moment < at <= deadline)}
        worth = min(service.worth_if_unchanged(period, at) for at in moments)
        billed = in_hand + _sum(charges, "paid", "open", "forgiven", "given back", before=deadline + 1)
        billed += sum(
            each.amount
            for each in charges
            if each.state == "withdrawn" and each.at <= deadline and moment <= each.voided_at
        )
        dearest = max(
            max(service.prices.listed.between(plan, period.start, deadline)) for plan in ("basic", "growth")
        )
        limit = Fraction(3 * dearest, 2) + len(charges)
        require(worth - billed <= limit, "trust is bounded", worth, billed, moment, period)


def _judge_restorations(player, service, activities, periods, invoices):
    """Whoever pays what is overdue has the time that was left, and is asked only for what they add."""
    turns = [each for each in activities if each.activity_type in ("tenant_suspended", "tenant_restored")]
    for suspended, restored in zip(turns[::2], turns[1::2], strict=False):
        since, back = suspended.created_at, restored.created_at
        cut_short = [each for each in periods if each.start < since <= each.end]
        if suspended.data["cause"] != "overdue" or not cut_short:
            continue
        if any(given <= back < until for given, until in player.graces):
            continue  # it was no payment that restored them
        promised = back + cut_short[0].due_end - max(since, min(back, cut_short[0].end))
        promised = min(promised, months_after(back, cut_short[0].months))  # the rest stays as credit
        # The suspension's own last invoice can be made, and even paid, within the second of the restoration.
        older = {
            x.resource_id for x in activities if x.activity_type == "invoice_paid" and x.id < restored.id
        }
        ending = (cut_short[0].subscription, since)
        older |= {x["id"] for x in invoices if (subscription_of(x), x["created"]) == ending}
        for invoice in (each for each in invoices if each["id"] not in older):
            is_early = back <= invoice["created"] < promised and invoice["amount_due"]
            is_for_more = reference(invoice).startswith(("increase:", "order:", AGAIN))
            is_usage = reference(invoice) and ":" not in reference(invoice)
            is_changed = any(cut_short[0].start <= at <= invoice["created"] for at in player.interfered_at)
            if any(since <= at <= invoice["created"] for at in player.changed_at):
                # Leaving brings a last invoice, and coming back a first one.
                ends = [each.end for each in service.served if back <= each.end <= invoice["created"]]
                is_changed |= not all(map(service.served_at, (back, *ends)))
            require(
                not is_early or is_for_more or is_usage or is_changed,
                "one payment restores",
                *(invoice["id"], invoice["created"], promised),
            )
