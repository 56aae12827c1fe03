"""Compares what a subscription's invoices billed for a period with what that period was worth. It is pure.

The tenant ends up paying the worth, with two exceptions. What was forgiven is never billed again. And credit
comes only out of money that we kept: for a $30 period that was worth $10 they get $20 back once they have
paid the $30, $5 if $15 of it was refunded, and nothing while it is unpaid or after it was voided.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import pairwise

from caravel_billing.base.money import half_up
from caravel_billing.base.tax_rate import TaxRate
from caravel_billing.core.fair_bill.worth import Period
from caravel_billing.core.invoices.lines import has_not_resumed, lines_before_credit, lines_of
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.store.records import Invoice, Subscription

CORRECTION = "period:"  # the reference of what we book after a period's end
ADVANCE = "advance:"  # the reference of what we add to an invoice for an increase


@dataclass
class Charges:
    """What the invoices hold for one period, after discounts and before tax and coupons."""

    net: int = 0  # all that the tenant has paid or is yet to pay, our corrections included
    charged: int = 0  # in advance, and for increases
    forgiven: int = 0
    free_rest: int = 0  # the part of that which comes of an earlier period that an admin forgave whole
    void_corrections: int = 0  # the part of `forgiven` that our own corrections had billed
    carried_over: tuple[int, int] | None = None  # what an earlier period adds to `charged` and `forgiven`
    prorated_credit: int = 0  # what invoices have credited for it, and no later one has billed again
    unpaid: int = 0
    lines: int = 0
    is_prepaid: bool = False  # an invoice opened it
    is_exact: bool = False  # not even a minor unit is let pass
    list_price: int = 0  # of the period's own lines, before their discount
    discount: int = 0
    tax: int = 0  # on top of those lines
    tax_rates: list[str] = field(default_factory=list)
    own_rate: TaxRate | None = None  # where those lines bore the installation's tax
    later_rate: TaxRate | None = None  # that of its increases and corrections
    was_paid_back: bool = False  # by a refund, a dispute or a credit note, after it was paid
    kept_for_others: dict[str, int] = field(default_factory=dict)  # what else each paid invoice billed
    paid_shares: dict[str, Fraction] = field(default_factory=dict)  # how much of each paid invoice is for it

    @property
    def kept(self) -> int:
        return self.charged - self.forgiven - self.unpaid

    @property
    def tolerance(self) -> int:
        """Stripe rounds each of its lines."""
        return 0 if self.is_exact else max(1, self.lines)

    @property
    def rate(self) -> TaxRate | None:
        """The installation's tax as this period bears it."""
        return self.own_rate if self.list_price else self.later_rate

    @property
    def tax_on_top(self) -> Fraction:
        """As a share of the price, whoever added it."""
        if rate := self.rate:
            return Fraction() if rate.included else Fraction(rate.percent) / 100
        taxed = self.list_price - self.discount
        return Fraction(self.tax, taxed) if taxed else Fraction()

    def taxed(self, line: Line) -> Line:
        """At the rate that the period's own lines bore. If it had none, its invoice's rate will apply."""
        line = replace(line, tax_rates=self.tax_rates, keeps_tax=self.list_price > 0)
        if self.rate:
            return replace(line, keeps_tax=True).at_rate(self.rate)
        size = half_up(abs(line.amount) * self.tax_on_top)
        return replace(line, tax=size if line.amount > 0 else -size)

    def discounted(self, worth: int) -> int:
        """The worth with the period's own discount, which may have been a share of the price or an amount."""
        if not self.list_price:  # it is a trial, or no invoice opened it
            return 0 if self.is_prepaid else worth
        by_share = half_up(Fraction(worth * (self.list_price - self.discount), self.list_price))
        # Anything billed between the two readings stands.
        return max(by_share, min(self.net + self.forgiven, worth - self.discount))


@dataclass(frozen=True)
class Comparison:
    worth: int  # with its discount
    credit: int  # all that comes back of what was kept, Stripe's prorations included
    difference: int  # still to be billed, or if negative credited


def period_key(subscription_id: str, start: int) -> str:
    return f"{subscription_id}:{start}"


def without_foreign_items(subscription: Subscription, invoices: Sequence[Invoice]) -> list[Invoice]:
    """The lines of items that we did not add are no part of any period, like those added by hand."""
    foreign = set(subscription.foreign_prices.values())
    return [
        replace(
            invoice,
            lines=[x | {"is_one_off": True} if x.get("price_id") in foreign else x for x in invoice.lines],
        )
        for invoice in invoices
    ]


def periods_of(subscription: Subscription, invoices: Sequence[Invoice]) -> list[Period]:
    """Oldest first. One ends early if the next begins, or if the subscription ends."""
    opened = {
        line.period_start: Period.whole(line.period_start, line.period_end)
        for invoice in invoices
        for line in lines_of(invoice)
        if _opens_period(line, invoice, subscription.id) and not has_not_resumed(invoice, subscription)
    }
    if resumed := Period.resumed_by(subscription):
        opened[resumed.start] = resumed
    skipped = [
        *_on_earlier_anchors(subscription, opened),
        *_without_invoice(subscription, max(opened, default=0)),
    ]
    opened = {each.start: each for each in skipped} | opened
    ordered = [opened[start] for start in sorted(opened)]
    last = subscription.ended_at  # which is before a period that was paid for early
    limits = [*(min(each.start, last or each.start) for each in ordered[1:]), last]
    return [
        replace(
            period,
            ended_at=max(period.start, min(period.end, limit or period.end)),
            interval=subscription.interval,
        )
        for period, limit in zip(ordered, limits, strict=False)
    ]


def charges_for(subscription_id: str, period: Period, invoices: Sequence[Invoice]) -> Charges:
    charges, correction = Charges(), CORRECTION + period_key(subscription_id, period.start)
    for invoice in sorted(invoices, key=lambda each: each.created_at):
        own = [line for line in lines_of(invoice) if _is_for(line, invoice, subscription_id, period)]
        corrections = [line for line in lines_of(invoice) if line.reference == correction]
        corrected = sum(line.amount for line in corrections)
        if (own or corrected) and _took_effect(invoice):
            if _is_void(invoice) and period.priced_from != period.start:
                # These days were paid for on an earlier invoice, and voiding only hands that credit back.
                corrected -= max(0, min(corrected, invoice.credit_used))
            _add(charges, invoice, own, corrected)
            rates = (line.own_rate for line in (*own, *corrections))
            charges.later_rate = next(filter(None, rates), charges.later_rate)
        if period.priced_from != period.start and invoice.status == "paid":
            # The rest of an earlier period has the discount that it was bought with.
            bought = [
                x for x in lines_of(invoice) if _opens_period(x, invoice, invoice.subscription_id or "")
            ]
            _add_terms(charges, [line for line in bought if line.period_start == period.priced_from])
    if not charges.is_prepaid:
        _add_forgiven_rest(charges, subscription_id, period, invoices)
    for invoice in (each for each in invoices if each.bounced and not charges.list_price):
        # Its debit failed and it was not made again, but the period still has its tax and discount.
        opening = [x for x in lines_of(invoice) if _opens_period(x, invoice, subscription_id)]
        _add_terms(charges, [line for line in opening if line.period_end == period.end])
    return charges


def carry_over(rest: Charges, earlier: Charges, worth: int, spent_credit: int) -> None:
    """What was forgiven or refunded of a period that a suspension cut short is not billed with its rest.

    A $30 period was worth $10 and $5 is refunded. That leaves $15 of credit, so the other days cost $15.
    """
    unused = earlier.charged - earlier.discounted(worth)
    lost = min(earlier.forgiven, unused) - spent_credit - rest.free_rest
    if lost > earlier.tolerance:
        more = max(unused - rest.charged, lost)
        rest.carried_over = more, lost
        rest.charged += more
        rest.forgiven += lost


def compare(worth: int, charges: Charges, *, credited: int, returned_to_coupons: int) -> Comparison:
    """What has gone back to a coupon is billed in money, or the tenant would have it twice."""
    worth = charges.discounted(worth)
    credit, billed = max(0, charges.kept - worth), charges.net - credited - returned_to_coupons
    difference = _owed(worth, charges) - billed
    if difference > 0 and (voided := charges.void_corrections):
        # A voided correction counts as paid. Else one that took back credit would be made again.
        unforgiven = replace(charges, forgiven=charges.forgiven - voided)
        difference = max(0, _owed(worth, unforgiven) - billed - voided)
    return Comparison(
        worth=worth,
        credit=credit if credit > charges.tolerance else 0,
        difference=difference if abs(difference) > charges.tolerance else 0,
    )


def billed_before(moment: int, subscription_id: str, period: Period, invoices: Sequence[Invoice]) -> int:
    """For the time of which we have no record, as before an import. Stripe's lines are taken to be right."""
    shares = (
        Fraction((line.amount + line.discount) * (min(moment, period.ended_at) - line.period_start))
        / (line.period_end - line.period_start)
        for invoice in invoices
        for line in lines_of(invoice)
        if _is_for(line, invoice, subscription_id, period) and line.period_start < moment
    )
    return half_up(sum(shares, Fraction()))


def _owed(worth: int, charges: Charges) -> int:
    # Time that was forgiven twice, as by two voids, is still only free.
    owed = max(0, max(charges.charged, worth) - charges.forgiven) - max(0, charges.kept - worth)
    if charges.carried_over is None:
        return owed
    # What was forgiven of an earlier period never makes its rest cost more.
    more, lost = charges.carried_over
    alone = replace(
        charges, charged=charges.charged - more, forgiven=charges.forgiven - lost, carried_over=None
    )
    return min(owed, _owed(worth, alone))


def _without_invoice(subscription: Subscription, last_opened_at: int) -> Iterator[Period]:
    start, until = subscription.anchor, subscription.ended_at or last_opened_at
    while start < until and subscription.may_skip_invoices:
        yield (period := Period.holding(start, subscription.anchor, subscription.interval))
        start = period.end


def _on_earlier_anchors(subscription: Subscription, opened: Mapping[int, Period]) -> Iterator[Period]:
    """Those without an invoice, from before a paused subscription was resumed on a new anchor."""
    anchor, interval = None, subscription.interval
    for start, next_start in pairwise(sorted(opened)):
        period = opened[start]
        if period.priced_from != start:
            anchor = period.end
        elif anchor is None or Period.holding(start, anchor, interval).start != start:
            anchor = start
        while period.end < next_start <= subscription.anchor:
            yield (period := Period.holding(period.end, anchor, interval))


def _add_forgiven_rest(
    charges: Charges, subscription_id: str, period: Period, invoices: Sequence[Invoice]
) -> None:
    """An admin forgave the whole of an earlier period, so its rest is free for what that invoice billed."""
    for invoice in invoices:
        if invoice.forgiven and invoice.status != "paid" and invoice.subscription_id != subscription_id:
            opening = [
                x for x in lines_of(invoice) if _opens_period(x, invoice, invoice.subscription_id or "")
            ]
            bought = [line for line in opening if line.period_start == period.priced_from]
            _add_terms(charges, bought)
            share = Fraction(period.end - period.start, period.priced_seconds)
            free = half_up(share * sum(line.amount for line in bought))
            charges.charged += free
            charges.forgiven += free
            charges.free_rest += free
            charges.lines += len(bought)


def _add_terms(charges: Charges, opening: list[Line]) -> None:
    charges.list_price += sum(line.amount + line.discount for line in opening)
    charges.discount += sum(line.discount for line in opening)
    charges.tax += sum(line.tax for line in opening)
    charges.tax_rates = next((line.tax_rates for line in opening if line.tax_rates), charges.tax_rates)
    charges.own_rate = next((line.own_rate for line in opening if line.own_rate), charges.own_rate)


def _add(charges: Charges, invoice: Invoice, own: list[Line], corrected: int) -> None:
    billed, opening = sum(line.amount for line in own), [x for x in own if not (x.proration or x.reference)]
    charges.lines += len(own)
    charges.is_prepaid |= bool(opening)
    _add_terms(charges, opening)
    is_waived = _is_void(invoice) or (invoice.from_pause and invoice.status != "paid")
    # A correction can lower what its invoice charges. Whatever takes credit back is no new charge.
    charged = max(0, billed - charges.prorated_credit + min(0, corrected))
    if invoice.status == "draft" and not (is_waived or invoice.prepared):  # we can still correct it
        charged = sum(line.amount for line in opening)
    charges.charged += charged
    if is_waived:
        charges.forgiven += max(0, billed + corrected)
        if not invoice.from_pause and invoice.reason != "first":  # those are void without anyone's choice
            charges.void_corrections += max(0, corrected + min(0, billed))
        return
    charges.prorated_credit = max(0, charges.prorated_credit - billed)
    sold = _lines_sold(invoice)
    total = max(1, charged, sum(line.amount for line in sold))
    with_tax = max(1, total + sum(line.tax for line in sold))
    given_back = half_up(Fraction(min(invoice.given_back, with_tax) * max(0, billed + corrected), with_tax))
    # Credit that paid for a period of the pause comes back.
    charges.forgiven += given_back + (sum(line.amount for line in opening) if invoice.from_pause else 0)
    charges.net += billed + corrected - given_back
    if invoice.status == "paid":
        charges.was_paid_back |= given_back > 0
        others = Fraction(
            (total - max(0, billed + corrected)) * max(0, with_tax - invoice.given_back), with_tax
        )
        charges.kept_for_others[invoice.id] = max(0, half_up(others))
        charges.paid_shares[invoice.id] = Fraction(charged, total)
    else:
        charges.unpaid += max(0, charged - given_back)


def _lines_sold(invoice: Invoice) -> list[Line]:
    """Without those of a period that it credits: that credit pays for the others, as a coupon does."""
    by_period_end = defaultdict[int | None, list[Line]](list)
    for line in lines_before_credit(invoice):
        is_ours = line.reference.startswith((CORRECTION, ADVANCE)) if line.reference else not line.is_one_off
        by_period_end[line.period_end if is_ours else None].append(line)
    return [line for lines in by_period_end.values() if sum(x.amount for x in lines) > 0 for line in lines]


def _is_void(invoice: Invoice) -> bool:
    """Or about to be: invoices that are forgiven together are voided one by one."""
    return invoice.status == "void" or (invoice.forgiven and invoice.status != "paid")


def _is_recurring(line: Line, invoice: Invoice, subscription_id: str) -> bool:
    is_ours = (line.subscription_id or invoice.subscription_id) == subscription_id
    return is_ours and not (line.reference or line.is_one_off) and line.period_start < line.period_end


def _opens_period(line: Line, invoice: Invoice, subscription_id: str) -> bool:
    return _is_recurring(line, invoice, subscription_id) and not line.proration


def _is_for(line: Line, invoice: Invoice, subscription_id: str, period: Period) -> bool:
    if line.reference:
        return line.reference == ADVANCE + period_key(subscription_id, period.start)
    return _is_recurring(line, invoice, subscription_id) and line.period_end == period.end


def _took_effect(invoice: Invoice) -> bool:
    """Not one that we withdrew, nor a negative one that Stripe closed without crediting the customer."""
    if invoice.status == "void":
        return not invoice.withdrawn
    is_negative = sum(line.amount + line.tax for line in lines_of(invoice)) < 0
    return not (invoice.status == "paid" and is_negative and invoice.credit_used == 0)
