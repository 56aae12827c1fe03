"""Sats that become cash: deposits, and payments that no invoice needed."""

from collections.abc import Mapping

from caravel_billing.config import Config
from caravel_billing.credit import coupons, ledger
from caravel_billing.money import MICROCENTS
from caravel_billing.store.credit_records import CASH
from caravel_billing.store.records import Quote
from caravel_billing.store.transaction import Tx
from caravel_billing.tenants import activity, hints
from caravel_billing.tenants.commands import offer_means
from caravel_billing.tenants.notify import notify


def receive_deposit(tx: Tx, config: Config, quote: Quote, received_msats: int) -> None:
    pubkey, microcents = quote.tenant, quote.worth_microcents(received_msats)
    details = {"deposit_id": quote.payment_hash, "amount_sats": received_msats // 1000, "rate": quote.rate}
    if not _credit(tx, pubkey, f"quote:{quote.payment_hash}", "deposit", microcents, details):
        return
    amount, terms = microcents // MICROCENTS, config.credit
    promoted = (
        terms.promotion_amount > 0
        and amount >= terms.promotion_min_deposit
        and coupons.grant(
            tx,
            pubkey,
            coupons.promotion_id(pubkey),
            amount=terms.promotion_amount,
            periods=terms.promotion_periods,
            description="Deposit bonus",
        )
    )
    activity.record(tx, pubkey, "deposit_received", "deposit", quote.payment_hash, amount=amount)
    bonus = terms.promotion_amount if promoted else None
    notify(tx, pubkey, "deposit", quote.payment_hash, amount=amount, bonus=bonus)
    offer_means(tx, pubkey)


def keep_surplus(tx: Tx, pubkey: str, source: str, microcents: int, invoice_id: str | None) -> None:
    """For a payment that was late, a second one, or too much."""
    is_new = microcents > 0 and _credit(tx, pubkey, source, "surplus", microcents, {"invoice_id": invoice_id})
    if is_new and microcents >= MICROCENTS:
        notify(tx, pubkey, "surplus", source, amount=microcents // MICROCENTS)
        hints.ask(tx, pubkey, hints.COLLECT)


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
