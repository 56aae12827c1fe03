"""What a later Caravel's own books say of one tenant: what is paid for until when, and what is owed.

Caravel charges ahead, for months counted from the tenant's anchor. A relay that starts is charged for the
rest of the month, and one that stops is credited with it. Each charge or credit is an item, and items wait
for an invoice until their sum is above zero. A tenant who does not pay is churned, which forgives the debt.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from caravel_billing.base.clock import add_months, dates_in_words, months_since
from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.money import format_amount
from caravel_billing.config.values import MAX_AMOUNT
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.operations.importing.caravel_schema import Row, Tables, is_set, line_of, text_of, time_of
from caravel_billing.operations.importing.findings import Outcome
from caravel_billing.store.records import Relay

CURRENCY = "usd"  # Caravel knows no other
REFERENCE = "caravel:"  # and the id of Caravel's invoice; on the line that stands for it here

_STARTS = ("create_relay", "activate_relay", "unmark_relay_delinquent")
_STOPS = ("deactivate_relay", "purge_relay")
_UPDATE = "update_relay"
_PAYMENTS = {"bolt11": "Lightning invoice", "checkout": "Checkout page", "intent": "card charge"}


@dataclass(frozen=True)
class Debt:
    line: Line
    unsettled: list[tuple[str, int | None]]  # payments that Caravel began: their kind and expiry


@dataclass(frozen=True)
class Balance:
    debts: list[Debt]
    credit: int


class Books:
    """Its methods raise `InvalidInput` for an amount or a time that makes no sense."""

    def __init__(self, tables: Tables, now: int) -> None:
        self._now = now
        self._invoices = _grouped(tables.rows["invoice"], "tenant")
        self._items = _grouped(tables.rows["invoice_item"], "tenant")
        self._items_by_relay = _grouped(tables.rows["invoice_item"], "relay")
        self._activities = _grouped(tables.rows["activity"], "relay")
        self._payments = {table: _grouped(tables.rows.get(table, ()), "invoice_id") for table in _PAYMENTS}

    def paid_until(self, tenant: Row, relay: Relay) -> int | None:
        """The end of the last month that it was charged for. What is unpaid of that comes over as a debt."""
        if not is_set(tenant, "billing_anchor"):
            return None
        anchor = self._past(tenant, "billing_anchor")
        was_churned = relay.status == "delinquent" or is_set(tenant, "churned_at")
        at = self._paid_at(tenant, relay) if was_churned else self._charged_at(tenant, relay)
        return None if at is None else add_months(anchor, months_since(anchor, max(anchor, at)) + 1)

    def has_unpriced_change(self, relay: Relay) -> bool:
        return any(not is_set(each, "billed_at") for each in self._changes(relay))

    def is_complimentary(self, tenant: Row) -> bool:
        """Caravel issues the invoices of its own admins as paid."""
        invoices = self._invoices[text_of(tenant, "pubkey")]
        latest = max(invoices, key=lambda each: time_of(each, "created_at") or 0, default={})
        return text_of(latest, "method") == "comp"

    def balance(self, tenant: Row, outcome: Outcome) -> Balance:
        pubkey = text_of(tenant, "pubkey")
        debts = [
            self._debt(each)
            for each in self._invoices[pubkey]
            if not is_set(each, "paid_at") and not is_set(each, "voided_at") and _amount(each) > 0
        ]
        waiting = [
            each
            for each in self._items[pubkey]
            if not is_set(each, "invoice_id") and not is_set(each, "voided_at")
        ]
        net = sum(map(_amount, waiting))
        if net > 0 and not self.is_complimentary(tenant):
            since = min(self._past(each, "created_at") for each in waiting)
            text = "Relay hosting that was not yet invoiced"
            debts.append(Debt(Line(text, net, since, self._now, reference=f"{REFERENCE}items:{pubkey}"), []))
        if debts and is_set(tenant, "churned_at"):
            owed = format_amount(sum(each.line.amount for each in debts), CURRENCY)
            outcome.add("note", pubkey, f"Caravel has churned them, which forgives the {owed} still open.")
            debts = []
        return Balance(debts, credit=max(0, -net))

    def _charged_at(self, tenant: Row, relay: Relay) -> int | None:
        """A change counts too: leaving a free plan buys the rest of a month that no renewal covered."""
        changes = self._changes(relay)
        priced = [each for each in changes if is_set(each, "billed_at")]
        priced.sort(key=lambda each: (self._past(each, "created_at"), time_of(each, "seq") or 0))
        if any(each["activity_type"] != _UPDATE for each in changes):
            switches = [each["activity_type"] for each in priced if each["activity_type"] != _UPDATE]
            is_charged = bool(switches) and switches[-1] in _STARTS
        else:
            is_charged = relay.switched_on
        times = [self._past(each, "created_at") for each in priced[-1:]]
        if is_set(tenant, "renewed_at"):
            times.append(self._past(tenant, "renewed_at"))
        return max(times, default=None) if is_charged else None

    def _changes(self, relay: Relay) -> list[Row]:
        kinds = (*_STARTS, *_STOPS, _UPDATE)
        return [each for each in self._activities[relay.id] if each["activity_type"] in kinds]

    def _paid_at(self, tenant: Row, relay: Relay) -> int | None:
        """The invoice that churned them may have been for something else than this relay's month."""
        invoices = self._invoices[text_of(tenant, "pubkey")]
        paid = {each["id"] for each in invoices if is_set(each, "paid_at")}
        items = self._items_by_relay[relay.id]
        counted = [each for each in items if each["invoice_id"] in paid or _amount(each) < 0]
        last = max(counted, key=lambda each: self._past(each, "created_at"), default=None)
        return self._past(last, "created_at") if last and _amount(last) > 0 else None

    def _debt(self, invoice: Row) -> Debt:
        start, end = time_of(invoice, "period_start"), time_of(invoice, "period_end")
        if start is None or end is None or end < start:
            raise InvalidInput(f"Invoice {line_of(invoice, 'id')} has no period in Unix seconds.")
        unsettled = []
        for table, kind in _PAYMENTS.items():
            begun = self._payments[table][text_of(invoice, "id")]
            ends = [None if is_set(each, "settled_at") else time_of(each, "expires_at") for each in begun]
            if ends:
                unsettled.append((kind, None if None in ends else max(each or 0 for each in ends)))
        text, reference = (
            f"Relay hosting, {dates_in_words(start, end)}",
            f"{REFERENCE}{line_of(invoice, 'id')}",
        )
        return Debt(Line(text, _amount(invoice), start, end, reference=reference), unsettled)

    def _past(self, row: Row, name: str) -> int:
        at = time_of(row, name)
        if at is None or at > self._now:
            raise InvalidInput(f"A {name} of {text_of(row, name)[:40]!r} is no past time in Unix seconds.")
        return at


def _amount(row: Row) -> int:
    text = text_of(row, "amount")
    if not re.fullmatch(r"-?[0-9]{1,18}", text) or abs(int(text)) > MAX_AMOUNT:
        raise InvalidInput(f"An amount of {text[:40]!r} is no whole number of cents under a million dollars.")
    return int(text)


def _grouped(rows: Iterable[Row], column: str) -> dict[str, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[text_of(row, column)].append(row)
    return groups
