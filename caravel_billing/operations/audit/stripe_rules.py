"""What must hold between the database and Stripe. Each rule is pure, and yields sentences."""

from collections import defaultdict
from collections.abc import Iterator

from caravel_billing.config import Config
from caravel_billing.core.collection.withdrawals import is_collecting
from caravel_billing.core.credit.spending import PREFIX
from caravel_billing.core.fair_bill.wanted import wanted_items
from caravel_billing.core.subscriptions import items
from caravel_billing.core.subscriptions.mirror import mirrored
from caravel_billing.operations.audit.stripe_records import StripeRecords
from caravel_billing.operations.audit.tenant_records import TenantRecords
from caravel_billing.operations.audit.violation import Check, Violation
from caravel_billing.store.credit_records import Spending
from caravel_billing.store.records import OWED


def check(
    config: Config, records: TenantRecords, stripe: StripeRecords, *, is_behind: bool = False
) -> list[Violation]:
    """`is_behind` says that Stripe has news for this tenant that has yet to reach us."""
    rules: list[tuple[Check, Iterator[str]]] = [
        ("invoice", _settled_invoices(records, stripe)),
        ("transfer", _transfers(records, stripe)),
    ]
    if not (records.is_being_worked_on or is_behind):
        rules += [
            ("subscription", _subscription(config, records, stripe)),
            ("invoice", _unsettled_invoices(config, records, stripe)),
        ]
    return [Violation(check, records.tenant.pubkey, detail) for check, details in rules for detail in details]


def _subscription(config: Config, records: TenantRecords, stripe: StripeRecords) -> Iterator[str]:
    account, pubkey = records.account, records.tenant.pubkey
    stored = {each.id: each for each in account.subscriptions}
    live = [each for each in stripe.subscriptions if each.tenant in records.tenant.keys or each.id in stored]
    # While its first invoice is being paid, a subscription can be neither changed nor withdrawn.
    firsts = [each for each in account.owed if each.reason == "first"]
    frozen = {each.subscription_id for each in firsts if is_collecting(account, each, records.now)}
    free = [each for each in live if each.id not in frozen]
    wanted = wanted_items(config, records.tenant, account.relays)
    if len(free) > 1:
        yield f"They have {len(free)} live subscriptions: {', '.join(sorted(each.id for each in free))}."
    elif wanted and not live:
        yield "They have active paid relays, but no live subscription."
    elif free and free[0].status != "paused":
        (remote,) = free
        present = items.stored_items(mirrored(config, pubkey, remote, stored.get(remote.id)))
        if edits := items.quantity_edits(wanted, present):
            yield f"To equal their active paid relays, {remote.id} needs: {', '.join(map(str, edits))}."


def _settled_invoices(records: TenantRecords, stripe: StripeRecords) -> Iterator[str]:
    applied = {each.invoice_id: each for each in records.payments if each.state == "applied"}
    paid = {each.id for each in records.invoices if each.status == "paid"}
    own = {each.id for each in records.invoices if each.customer is None}  # from a mode without Stripe
    for invoice_id in sorted({*paid, *applied} - own):
        remote, payment = stripe.invoices.get(invoice_id), applied.get(invoice_id)
        if remote is None or remote.status != "paid":
            there = remote.status if remote else "unknown"
            yield f"Invoice {invoice_id} is paid here, but {there} in Stripe."
        elif payment and (remote.paid_by_card or remote.payment_id != payment.id):
            yield f"Payment {payment.id} was spent on invoice {invoice_id}, which something else paid."
        elif payment and payment.amount != remote.amount_due:
            yield f"Invoice {invoice_id} of {remote.amount_due} was settled with {payment.amount}."
    for each in records.spendings:
        if (each.kind, each.state) == ("line", "placed") and each.invoice_id in paid:
            remote = stripe.invoices.get(each.invoice_id)
            if (
                remote
                and sum(line.amount for line in remote.lines if line.reference == each.id) != -each.amount
            ):
                yield f"What was taken from coupon {each.account} is not on invoice {remote.id} once."


def _unsettled_invoices(config: Config, records: TenantRecords, stripe: StripeRecords) -> Iterator[str]:
    ours = {each.id: each.status for each in records.invoices}
    kept = {each.id for each in records.invoices if not each.missing}
    own_subscriptions = {None, *(each.id for each in records.account.subscriptions)}
    theirs = {
        key: each.status
        for key, each in stripe.invoices.items()
        if each.currency == config.billing.currency
        and (key in kept or each.is_marked or each.subscription_id in own_subscriptions)
    }
    for invoice_id in sorted({*ours, *theirs}):
        here, there = ours.get(invoice_id, "unknown"), theirs.get(invoice_id, "unknown")
        if here not in (there, "paid") and (here in OWED or there in OWED):
            yield f"Invoice {invoice_id} is {here} here, but {there} in Stripe."


def _transfers(records: TenantRecords, stripe: StripeRecords) -> Iterator[str]:
    if stripe.balance_changes is None:
        return
    arrived: dict[str, list[int]] = defaultdict(list)
    for change in stripe.balance_changes:
        if change.reference and change.reference.startswith(PREFIX):
            arrived[change.reference].append(change.credit)
    for transfer in records.transfers:
        credits = arrived.pop(transfer.id, [])
        if transfer.customer_id == records.tenant.stripe_customer_id and not _agrees(transfer, credits):
            yield (
                f"Transfer {transfer.id} of {transfer.amount} minor units is {transfer.state} here, "
                f"but Stripe shows {' and '.join(map(str, credits)) or 'nothing'}."
            )
    for reference in arrived:
        yield f"Stripe shows transfer {reference}, which the ledger does not."


def _agrees(transfer: Spending, credits: list[int]) -> bool:
    if not credits:
        return transfer.state != "placed" or transfer.amount == 0
    if len(credits) > 1 or transfer.state == "returned":
        return False
    # One that a database from a backup adopted holds only as much as that database knew of.
    is_adopted = transfer.invoice_id is None and 0 <= transfer.amount <= max(0, credits[0])
    return credits[0] == transfer.amount or is_adopted
