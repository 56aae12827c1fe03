"""An imported customer is no newcomer, so their first invoice from us is a renewal."""

from caravel_billing.base.clock import MINUTE, MONTHS_IN, add_months
from caravel_billing.config import Config
from caravel_billing.core.fair_bill.wanted import is_billed
from caravel_billing.core.tenants.account import get_tenant, load_relays
from caravel_billing.store.records import Invoice, Tenant
from caravel_billing.store.transaction import Tx

LEAD_SECONDS = 2 * MINUTE  # from an imported customer's subscription to its first renewal


def begin_with_renewal(tx: Tx, config: Config, pubkey: str) -> None:
    """Before a subscription is made, so that an imported customer gets the grace of a renewal.

    Stripe voids a first invoice after 23 hours. So theirs begins as a restored tenant's does, with no
    invoice, on the last moments of a period.
    """
    tenant = get_tenant(tx, pubkey)
    billed = [relay for relay in load_relays(tx, pubkey) if is_billed(config, tenant, relay)]
    if not any(relay.is_imported for relay in billed) or any(relay.awaits_payment for relay in billed):
        return
    # An adjustment buys no period, and may be a debt that came over with them.
    invoices = [each for each in tx.of_tenant(Invoice, pubkey) if each.reason != "adjustment"]
    was_billed = any(each.reason == "renewal" or each.status == "paid" for each in invoices)
    if not (was_billed or tenant.suspended_at or tenant.first_round_at):
        seconds = add_months(tx.now, MONTHS_IN[tenant.interval]) - tx.now
        tx.change(
            Tenant, pubkey, paid_until=tx.now + LEAD_SECONDS, period_start=tx.now, period_seconds=seconds
        )
