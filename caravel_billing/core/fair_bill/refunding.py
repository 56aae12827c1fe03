"""What a refund does to credit that its invoice has already earned for unused time.

They paid $25, left at half time and were credited $12.50. While they hold that credit, a refund takes its
place, so all $25 can be refunded. Once they have spent it, it stays theirs, and $12.50 is left to refund.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from caravel_billing.config import Config
from caravel_billing.core.credit.balance import read_funds
from caravel_billing.core.fair_bill import periods
from caravel_billing.core.fair_bill.periods import Standing
from caravel_billing.core.invoices.lines import names_subscription
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.store.records import Invoice, Subscription
from caravel_billing.store.transaction import Tx


@dataclass
class CreditEffect:
    taken_back: int = 0  # from their balance, with its tax
    left_with_them: int = 0  # with its tax, and with what earlier refunds left
    spent: dict[str, int] = field(default_factory=dict)  # what this refund leaves, by period and before tax


def effect_on_credit(tx: Tx, config: Config, invoice: Invoice, amount: int) -> CreditEffect:
    funds, effect = read_funds(tx, invoice.tenant), CreditEffect()
    in_hand = funds.cash + funds.stripe_credit
    for before, after in _standings(tx, config, invoice, amount):
        closed = before.closed
        settled = closed.credited + closed.credited_in_cash if before.is_old else before.credit_left
        effect.left_with_them += _with_tax(before, max(0, settled))
        lost = max(0, after.comparison.difference) - max(0, before.comparison.difference)
        no_longer_left = before.credit_left - after.credit_left  # it is counted above
        effect.taken_back += _with_tax(before, no_longer_left)
        lost -= no_longer_left
        if lost <= 0:
            continue
        with_tax = _with_tax(before, lost)
        held = max(0, min(with_tax, in_hand))
        in_hand -= held
        effect.taken_back += held
        if held < with_tax:
            effect.spent[closed.id] = lost - lost * held // with_tax
            effect.left_with_them += with_tax - held
    return effect


def _standings(tx: Tx, config: Config, invoice: Invoice, amount: int) -> Iterator[tuple[Standing, Standing]]:
    """Each ended period that it paid for: as it is, and as it would be after the refund."""
    refunded = replace(invoice, given_back=invoice.given_back + amount)
    ids = {invoice.subscription_id, *(line["subscription_id"] for line in invoice.lines)}
    for subscription in tx.of_tenant(Subscription, invoice.tenant):
        if subscription.id in ids or names_subscription(invoice, subscription.id):
            now = periods.standings(tx, config, subscription)
            then = periods.standings(tx, config, subscription, supposing=refunded)
            yield from (
                pair for pair in zip(now, then, strict=True) if invoice.id in pair[0].charges.paid_shares
            )


def _with_tax(standing: Standing, amount: int) -> int:
    return amount + standing.charges.taxed(Line("", amount, 0, 0)).tax
