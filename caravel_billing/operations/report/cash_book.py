"""A month's payments, refunds, disputes and tax as one list. Both the totals and the CSV come from it."""

import heapq
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from typing import get_args

from caravel_billing.operations.report.figures import Collected, PaymentMethod, Tax
from caravel_billing.operations.report.payments import Inflow, inflows
from caravel_billing.operations.report.reversals import refunds_and_disputes
from caravel_billing.operations.report.taxes import credited_taxes, taxes
from caravel_billing.store.transaction import Tx


def entries(tx: Tx, month: int) -> Iterator[Inflow]:
    """Oldest first. An invoice's tax is on its payment, or stands alone if the month has none for it."""
    taxed = {each.invoice_id: each for each in taxes(tx, month)}
    with_payment = {each.invoice_id for each in inflows(tx, month) if _pays(each)} if taxed else set()
    alone = [each for each in taxed.values() if each.invoice_id not in with_payment]

    def with_tax(inflow: Inflow) -> Inflow:
        found = taxed.pop(inflow.invoice_id, None) if _pays(inflow) else None
        return replace(inflow, tax=found.tax) if found else inflow

    paid = map(with_tax, inflows(tx, month))
    return heapq.merge(
        paid, alone, refunds_and_disputes(tx, month), credited_taxes(tx, month), key=attrgetter("at")
    )


def sums(tx: Tx, month: int) -> tuple[list[Collected], Tax]:
    """Refunds and disputes are listed only in a month that has some, and are not counted as payments."""
    paid = {method: Collected(method=method) for method in get_args(PaymentMethod)}
    back: dict[str, Collected] = {}
    tax = Tax()
    for entry in entries(tx, month):
        if entry.method == "refund" or entry.method == "dispute":
            back.setdefault(entry.method, Collected(method=entry.method)).amount += entry.amount
            tax.refunded -= entry.tax if entry.method == "refund" else 0
            tax.disputed -= entry.tax if entry.method == "dispute" else 0
            continue
        if entry.method == "tax_credit":
            tax.credited -= entry.tax
            continue
        tax.paid += entry.tax
        if total := paid.get(entry.method):
            total.payments += entry.amount >= 0
            total.sats += entry.sats or 0
            total.amount += entry.amount
    return [*paid.values(), *(back[kind] for kind in ("refund", "dispute") if kind in back)], tax


def _pays(inflow: Inflow) -> bool:
    return inflow.amount > 0 and inflow.method not in ("deposit", "surplus")
