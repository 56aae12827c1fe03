"""Tells the admins when a tenant's passes have failed for an hour. Tenants with one cause share one DM."""

import re

from caravel_billing.base.clock import HOUR
from caravel_billing.base.errors import BillingError, Unavailable
from caravel_billing.config import Config
from caravel_billing.core.collection import outages
from caravel_billing.core.subscriptions.prices import PriceArchived
from caravel_billing.core.tenants.account import chosen_addons, load_account
from caravel_billing.core.tenants.notify import alert_admins
from caravel_billing.core.tenants.pass_context import PassContext
from caravel_billing.gateways.stripe.calls import KeyLacksRight, KeyUnknown
from caravel_billing.gateways.stripe.values import StripeRefused, StripeUnavailable
from caravel_billing.store.records import Tenant, tenants
from caravel_billing.store.transaction import Tx

PATIENCE_SECONDS = HOUR
_IDS = re.compile(r"\w*\d\w*|\b[a-z]+_[A-Za-z]{14,}")
_CURES = (
    (
        KeyLacksRight,
        "Give the key that permission in Stripe's Dashboard; `caravel-billing doctor` lists them.",
    ),
    (StripeUnavailable, "Check that this machine reaches Stripe, with `caravel-billing doctor`."),
    (
        StripeRefused,
        "Mend that in Stripe's Dashboard or the configuration; `caravel-billing doctor` may help.",
    ),
    (Exception, "Run `caravel-billing doctor`, and see the log."),
)


async def note_success(context: PassContext) -> None:
    if context.tenant.stalled_since is not None:
        await context.write(Tx.change, Tenant, context.pubkey, stalled_since=None, stall_cause=None)


async def note_failure(context: PassContext, step: str, error: Exception) -> None:
    if isinstance(error, KeyUnknown):  # that is no one tenant's trouble
        await context.write(outages.note_refused_key, context.config)
        return
    since = context.tenant.stalled_since
    if since is None:
        since = context.now
        await context.write(Tx.change, Tenant, context.pubkey, stalled_since=since)
    tell_at_ms = (since + PATIENCE_SECONDS) * 1000
    if context.now * 1000 < tell_at_ms:
        context.job.due_at_ms = min(tell_at_ms, context.job.due_at_ms or tell_at_ms)
    elif context.tenant.stall_cause is None and not isinstance(error, PriceArchived):
        await context.write(_tell, context.config, context.pubkey, step, error)


def _tell(tx: Tx, config: Config, pubkey: str, step: str, error: Exception) -> None:
    account = load_account(tx, pubkey)
    paid = (relay for relay in account.relays if relay.switched_on and config.plans_by_id[relay.plan].is_paid)
    if not (any(paid) or chosen_addons(config, account.tenant)):
        return
    # Only our own errors are sure to hold no secret.
    words = str(error) if isinstance(error, BillingError) else f"It failed with {type(error).__name__}."
    cause = type(error).__name__ if isinstance(error, Unavailable) else _IDS.sub("", words)[:200]
    tx.lock("stalls")
    if not tx.find(Tenant, tenants.c.stall_cause.is_not(None), tenants.c.stall_cause == cause, limit=1):
        cure = next(cure for kind, cure in _CURES if isinstance(error, kind))
        text = (
            f"Tenant {pubkey} has not been billed for an hour, and others may have the same trouble. "
            f"Billing cannot {step}. {words}\n{cure} It then goes on by itself."
        )
        alert_admins(tx, config, f"stall:{pubkey}:{account.tenant.stalled_since}", text, "#stalled")
    tx.change(Tenant, pubkey, stall_cause=cause)
