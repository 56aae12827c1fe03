"""Sats that become cash: deposits, and payments that no invoice needed."""

from collections.abc import Mapping

from caravel_billing.base.money import MICROCENTS
from caravel_billing.config import Config
from caravel_billing.core.credit import coupons, ledger
from caravel_billing.core.tenants import activity, hints
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.core.tenants.commands import collect_and_resume
from caravel_billing.core.tenants.notify import notify
from caravel_billing.store.credit_records import CASH, Coupon
from caravel_billing.store.records import Quote
from caravel_billing.store.transaction import Tx

PART_PAYMENT = "part_payment"
REVERSAL = "reversal"


def receive_deposit(tx: Tx, config: Config, quote: Quote) -> None:
    pubkey, microcents, sats = quote.tenant, quote.received_microcents, (quote.received_msats or 0) // 1000
    details = {"deposit_id": quote.payment_hash, "amount_sats": sats, "rate": quote.rate}
    if not _credit(tx, pubkey, f"quote:{quote.payment_hash}", "deposit", microcents, details):
        return
    amount, terms = microcents // MICROCENTS, config.credit
    promoted = (
        terms.promotion_amount > 0
        and amount >= terms.promotion_min_deposit
        and coupons.grant(
            tx,
            pubkey,
            coupons.promotion_id(get_tenant(tx, pubkey)),
            amount=terms.promotion_amount,
            periods=terms.promotion_periods,
            description="Deposit bonus",
        )
    )
    activity.record(tx, pubkey, "deposit_received", "deposit", quote.payment_hash, amount=amount)
    bonus = terms.promotion_amount if promoted else None
    notify(tx, pubkey, "deposit", quote.payment_hash, amount=amount, bonus=bonus)
    collect_and_resume(tx, pubkey)


def keep_surplus(tx: Tx, pubkey: str, source: str, microcents: int, invoice_id: str | None) -> None:
    """For a payment that was late, a second one, or too much."""
    is_new = microcents > 0 and _credit(tx, pubkey, source, "surplus", microcents, {"invoice_id": invoice_id})
    if is_new and microcents >= MICROCENTS:
        notify(tx, pubkey, "surplus", source, amount=microcents // MICROCENTS)
        hints.ask(tx, pubkey, hints.COLLECT)


def keep_part_payment(tx: Tx, quote: Quote) -> None:
    """For sats that are worth less than what is owed on their invoice."""
    source, details = f"quote:{quote.payment_hash}", {"invoice_id": quote.invoice_id}
    if quote.received_microcents and _credit(
        tx, quote.tenant, source, PART_PAYMENT, quote.received_microcents, details
    ):
        amount = quote.received_microcents // MICROCENTS
        notify(tx, quote.tenant, "part_payment", source, amount=amount)


def reverse(tx: Tx, quote: Quote, *, admin: str, reason: str) -> None:
    """Takes back what a quote that was never paid was booked for, even if the cash goes negative."""
    details = {"quote": quote.payment_hash, "invoice_id": quote.invoice_id, "admin": admin, "reason": reason}
    _credit(tx, quote.tenant, f"reversal:{quote.payment_hash}", REVERSAL, -quote.received_microcents, details)
    tx.change(Quote, quote.payment_hash, reversed_at=tx.now)
    bonus = tx.get(Coupon, coupons.promotion_id(get_tenant(tx, quote.tenant)))
    if bonus and quote.kind == "deposit" and bonus.created_at == quote.paid_at and bonus.expires_at > tx.now:
        tx.change(Coupon, bonus.id, revoked_at=tx.now, expires_at=tx.now)


def _credit(
    tx: Tx, pubkey: str, source: str, type: str, microcents: int, details: Mapping[str, object]
) -> bool:
    return ledger.post(
        tx,
        source=source,
        tenant=pubkey,
        type=type,
        from_account=ledger.LIGHTNING,
        to_account=CASH,
        amount_microcents=microcents,
        **details,
    )
