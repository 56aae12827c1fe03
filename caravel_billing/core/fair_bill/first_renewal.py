"""An imported customer, or a newcomer who was given grace, gets a renewal in place of a first invoice."""

from caravel_billing.base.clock import MONTHS_IN, add_months
from caravel_billing.config import Config
from caravel_billing.core.fair_bill.wanted import is_billed
from caravel_billing.core.tenants.account import get_tenant, load_relays
from caravel_billing.store.records import Invoice, Tenant
from caravel_billing.store.records.subscription import LEAD_SECONDS
from caravel_billing.store.transaction import Tx


def begin_with_renewal(tx: Tx, config: Config, pubkey: str) -> None:
    """Called before a subscription is made, for tenants who are due more time than a first invoice allows.

    Stripe voids a first invoice after 23 hours, but not a renewal. So they get two minutes in hand: their
    subscription then begins with no invoice, as a restored tenant's does, and renews two minutes later.
    """
    tenant = get_tenant(tx, pubkey)
    billed = [relay for relay in load_relays(tx, pubkey) if is_billed(config, tenant, relay)]
    if any(relay.awaits_payment for relay in billed):
        return
    is_late = tenant.first_round_at is not None and not tenant.has_days_in_hand(tx.now)
    is_under_grace = is_late and tenant.has_grace_at(tx.now) and tenant.suspended_at is None
    if is_under_grace or (any(relay.is_imported for relay in billed) and _is_unbilled(tx, tenant)):
        seconds = add_months(tx.now, MONTHS_IN[tenant.interval]) - tx.now
        tx.change(
            Tenant, pubkey, paid_until=tx.now + LEAD_SECONDS, period_start=tx.now, period_seconds=seconds
        )


def _is_unbilled(tx: Tx, tenant: Tenant) -> bool:
    # An adjustment buys no period, and may be a debt that came over with them.
    invoices = [each for each in tx.of_tenant(Invoice, tenant.pubkey) if each.reason != "adjustment"]
    was_billed = any(each.reason == "renewal" or each.status == "paid" or each.forgiven for each in invoices)
    return not (was_billed or tenant.suspended_at or tenant.first_round_at)
