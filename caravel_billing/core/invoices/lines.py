"""Reading an invoice's stored lines."""

from caravel_billing.core.credit import spending
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.store.records import Invoice, Subscription


def lines_of(invoice: Invoice) -> list[Line]:
    return [Line(**line) for line in invoice.lines]


def is_credit(line: Line) -> bool:
    """Whether it is the negative line by which a coupon, or the tenant's cash, pays part of its invoice."""
    return (line.reference or "").startswith(spending.PREFIX)


def lines_before_credit(invoice: Invoice) -> list[Line]:
    return [line for line in lines_of(invoice) if not is_credit(line)]


def names_subscription(invoice: Invoice, subscription_id: str) -> bool:
    """A correction can be on an invoice of no subscription, and then names its own only in its reference."""
    return any(subscription_id in (line["reference"] or "").split(":") for line in invoice.lines)


def has_not_resumed(invoice: Invoice, subscription: Subscription) -> bool:
    """It is for resuming on a new anchor, and is unpaid, so the period that it bills has not begun."""
    if (invoice.reason, invoice.subscription_id) != (
        "adjustment",
        subscription.id,
    ) or invoice.status == "paid":
        return False
    plans = (x for x in lines_of(invoice) if not (x.proration or x.reference or x.is_one_off))
    return any(line.period_start > subscription.anchor for line in plans)
