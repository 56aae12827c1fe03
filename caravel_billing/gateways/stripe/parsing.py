"""Stripe's JSON as our own values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any, Literal

from caravel_billing.base.tax_rate import UNNAMED, LineTax, TaxRate
from caravel_billing.gateways.invoice_backend import Line, RemoteInvoice
from caravel_billing.gateways.stripe.calls import Json
from caravel_billing.gateways.stripe.values import ENDED, BalanceChange, Event, Item, RemoteSubscription

# The metadata that marks what we create. It lets a database that has lost an id find the object again.
INSTALLATION = "caravel_installation"
TENANT = "caravel_tenant"
PLAN = "caravel_plan"
REFERENCE = "caravel_reference"
PAYMENT = "caravel_payment"
RESUMED_PERIOD = "caravel_resumed_period"
INTERVAL = "caravel_interval"
NEXT_INTERVAL = "caravel_next_interval"
HELD = "caravel_held"
TAX = "caravel_tax"
TAX_RATE = "caravel_tax_rate"
CANCELLED_BY_US = "Cancelled by caravel-billing: no paid relay is active."

_REASONS: dict[str | None, Literal["first", "renewal", "adjustment", "manual"]] = {
    "subscription_create": "first",
    "subscription_cycle": "renewal",
    "manual": "manual",
}
_SUBJECTS = {"refund": "charge", "dispute": "charge", "credit_note": "invoice"}
_AT_ONCE_SECONDS = 5
# Payment methods that answer at once, so their failure is a decline. Any other is taken for a bank debit.
ANSWER_AT_ONCE = frozenset({"amazon_pay", "card", "cashapp", "klarna", "link", "paypal", "revolut_pay"})


def dig(value: Any, *path: str) -> Any:
    """The value at that path, or None where the path ends early or at an id that was not expanded."""
    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    return value


def id_of(value: Any) -> Any:
    return value.get("id") if isinstance(value, dict) else value


def event(body: Json) -> Event:
    """Bodies follow the endpoint's API version, so only the parts that never change are read."""
    target = body["data"]["object"]
    customer_id = target.get("id") if target.get("object") == "customer" else id_of(target.get("customer"))
    subject = id_of(target.get(_SUBJECTS.get(target.get("object"), "id")))
    return Event(body["id"], body["type"], subject or "", customer_id)


def matters(event: Json) -> bool:
    """Of all that can change on a customer, only its balance is worth a read."""
    return event["type"] != "customer.updated" or "balance" in (
        dig(event, "data", "previous_attributes") or {}
    )


def subscription(body: Json, installation: str) -> RemoteSubscription:
    items = body["items"]["data"]
    ours = dig(body, "metadata", INSTALLATION) == installation
    resumed = re.fullmatch(r"(\d+)\+(\d+)", str(dig(body, "metadata", RESUMED_PERIOD)))
    rates = [(each, own_rate(each, installation)) for each in body.get("default_tax_rates") or ()]
    foreign = [each for each, own in rates if own is None]
    return RemoteSubscription(
        id=body["id"],
        customer_id=id_of(body["customer"]),
        status=body["status"],
        items=tuple(map(item, items)),
        created_at=body["created"],
        period_end=min((entry["current_period_end"] for entry in items), default=body["created"]),
        anchor=body["billing_cycle_anchor"],
        ended_at=body.get("ended_at"),
        tenant=dig(body, "metadata", TENANT) if ours else None,
        cancelled_by_us=dig(body, "cancellation_details", "comment") == CANCELLED_BY_US,
        latest_invoice_id=id_of(body.get("latest_invoice")),
        resumed_period=(int(resumed[1]), int(resumed[2])) if ours and resumed else None,
        interval="year" if dig(body, "metadata", INTERVAL) == "year" else "month",
        goes_monthly=bool(dig(body, "metadata", NEXT_INTERVAL)),
        collection_paused=bool(body.get("pause_collection")),
        tax_rates=tuple(each["id"] for each in foreign if each["active"]),
        has_foreign_tax=bool(foreign or dig(body, "automatic_tax", "enabled")),
        own_tax=next((own for _, own in rates if own), None),
    )


def own_rate(body: Json, installation: str) -> TaxRate | None:
    """The terms of a tax rate that this installation made."""
    key = dig(body, "metadata", TAX_RATE)
    is_ours = dig(body, "metadata", INSTALLATION) == installation
    return TaxRate.from_key(key) if is_ours and re.fullmatch(r"[0-9.]+:\w+:.+", key or "") else None


def _line_tax(body: Json, rates: Mapping[str, Json], installation: str) -> LineTax:
    rate_id = id_of(dig(body, "tax_rate_details", "tax_rate"))
    rate = rates.get(rate_id)
    if rate and (own := own_rate(rate, installation)):
        return own.line_tax(body["amount"], rate_id)
    return LineTax(
        name=rate["display_name"] if rate else UNNAMED,
        percent=f"{Decimal(str(rate['percentage'])).normalize():f}" if rate else None,
        included=body["tax_behavior"] == "inclusive",
        amount=body["amount"],
        is_own=False,
        rate_id=rate_id,
    )


def item(body: Json) -> Item:
    price = body["price"]
    plan = dig(price, "metadata", PLAN)
    return Item(body["id"], price["id"], body.get("quantity") or 0, price.get("lookup_key"), plan)


def line(body: Json, rates: Mapping[str, Json] | None = None, installation: str = "") -> Line:
    """An invoice's line, or an invoice item that waits for one. `rates` are its invoice's, by id."""
    parent = body.get("parent") or {}
    details = parent.get(parent.get("type")) or {}
    discount = sum(part["amount"] for part in body.get("discount_amounts") or ())
    taxes = body.get("taxes") or ()
    return Line(
        description=body.get("description") or "",
        amount=body["amount"] - discount,
        period_start=body["period"]["start"],
        period_end=body["period"]["end"],
        subscription_id=details.get("subscription"),
        proration=bool(details.get("proration") or body.get("proration")),
        reference=dig(body, "metadata", REFERENCE),
        discount=discount,
        is_one_off=parent.get("type") == "invoice_item_details" and not details.get("proration"),
        price_id=id_of(dig(body, "pricing", "price_details", "price")),
        tax=sum(each["amount"] for each in taxes if each["tax_behavior"] == "exclusive"),
        tax_rates=[rate for each in taxes if (rate := id_of(dig(each, "tax_rate_details", "tax_rate")))],
        taxes=[_line_tax(each, rates or {}, installation) for each in taxes],
    )


def invoice(body: Json, installation: str) -> RemoteInvoice:
    subscription_id = id_of(dig(body, "parent", "subscription_details", "subscription"))
    payments = dig(body, "payments", "data") or ()
    reason = _REASONS.get(body.get("billing_reason"), "adjustment")
    rates = {each["id"]: each for each in body.get("default_tax_rates") or ()}
    lines = tuple(line(each, rates, installation) for each in body["lines"]["data"])
    if dig(body, "automatic_tax", "enabled"):  # such rates cannot be put on a line by hand
        lines = tuple(replace(each, tax_rates=[]) for each in lines)
    return RemoteInvoice(
        id=body["id"],
        customer_id=id_of(body["customer"]),
        status=body["status"],
        reason=reason if subscription_id else "manual",
        subscription_id=subscription_id,
        currency=body["currency"],
        amount_due=body["amount_due"],
        amount_remaining=body["amount_remaining"],
        created_at=body["created"],
        lines=lines,
        hosted_url=body.get("hosted_invoice_url"),
        held=not body.get("auto_advance"),
        processing=any(dig(each, "payment", "payment_intent", "status") == "processing" for each in payments),
        paid_at=dig(body, "status_transitions", "paid_at"),
        voided_at=dig(body, "status_transitions", "voided_at"),
        paid_by_card=any(
            each["status"] == "paid" and each["payment"]["type"] in ("payment_intent", "charge")
            for each in payments
        ),
        payment_id=dig(body, "metadata", PAYMENT),
        reference=dig(body, "metadata", REFERENCE),
        credit_used=(body.get("ending_balance") or 0) - body["starting_balance"]
        if body["status"] != "draft"
        else 0,
        credit_before=-body["starting_balance"],
        given_back=sum(body.get(f"{when}_payment_credit_notes_amount") or 0 for when in ("pre", "post")),
        tax=sum(each["amount"] for each in body.get("total_taxes") or ()),
        due_at=body.get("due_date"),
        is_marked=dig(body, "parent", "subscription_details", "metadata", INSTALLATION) == installation,
        from_pause=_is_from_pause(body),
        failed_debit=_failed_debit(payments),
    )


def _is_from_pause(body: Json) -> bool | None:
    """The pause may have ended since, so the marks that it leaves on an invoice count too."""
    times = body.get("status_transitions") or {}
    is_cycle = body.get("billing_reason") == "subscription_cycle"
    if body["status"] == "uncollectible":
        waited = (times.get("marked_uncollectible_at") or 0) - (times.get("finalized_at") or 0)
        return is_cycle and 0 <= waited <= _AT_ONCE_SECONDS
    of = dig(body, "parent", "subscription_details", "subscription")
    if body["status"] == "paid":  # where credit covers it, Stripe has nothing to write off
        if body["amount_due"] or not is_cycle:
            return False
        is_latest = isinstance(of, dict) and id_of(of.get("latest_invoice")) == body["id"]
        if is_latest and dig(of, "pause_collection", "behavior") == "mark_uncollectible":
            return True
        # Outside a pause, Stripe leaves a draft for an hour. But billing finalises one at once too.
        return None if (times.get("finalized_at") or 0) - body["created"] <= _AT_ONCE_SECONDS else False
    if not isinstance(of, dict):
        return None
    is_kept_as_draft = not body.get("auto_advance") and not dig(body, "metadata", HELD)
    # Cancelling a subscription also stops its drafts from advancing.
    is_renewal = is_cycle and of["status"] not in ENDED
    return bool(of.get("pause_collection")) or (is_kept_as_draft and is_renewal)


def _failed_debit(payments: Sequence[Json]) -> str | None:
    failed = (
        dig(each, "payment", "payment_intent", "last_payment_error", "payment_method") for each in payments
    )
    return next(
        (method["id"] for method in failed if method and method.get("type") not in ANSWER_AT_ONCE), None
    )


def balance_change(body: Json) -> BalanceChange:
    return BalanceChange(
        body["id"],
        -body["amount"],
        -body["ending_balance"],
        dig(body, "metadata", REFERENCE),
        id_of(body["invoice"]),
        int(dig(body, "metadata", TAX) or 0),
    )
