"""An admin exempts a tenant from the installation's tax, with the wording that their invoices then bear."""

import unicodedata

from caravel_billing.base.errors import InvalidInput
from caravel_billing.core.tenants import security_log
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.store.records import Tenant
from caravel_billing.store.transaction import Tx
from caravel_billing.work.queue import mark_tenant_due

MAX_CHARS = 300


def exempt(tx: Tx, pubkey: str, wording: str, *, admin: str) -> Tenant:
    """From their next period. One that has been invoiced keeps its tax."""
    if len(wording) > MAX_CHARS:
        raise InvalidInput(f"The wording is over the limit of {MAX_CHARS} characters.")
    wording = " ".join(wording.split())
    if any(unicodedata.category(each) in ("Cc", "Cs") for each in wording):
        raise InvalidInput("The wording holds a character that cannot be printed.")
    if not any(map(str.isalnum, wording)):
        raise InvalidInput('Give the wording that their invoices are to bear, such as "Reverse charge".')
    tenant = _store(tx, pubkey, wording)
    security_log.record(tx, admin, "exempt_from_tax", tenant=pubkey, wording=wording)
    return tenant


def end_exemption(tx: Tx, pubkey: str, *, admin: str) -> Tenant:
    tenant = _store(tx, pubkey, None)
    security_log.record(tx, admin, "end_tax_exemption", tenant=pubkey)
    return tenant


def _store(tx: Tx, pubkey: str, wording: str | None) -> Tenant:
    get_tenant(tx, pubkey, lock=True)
    tx.change(Tenant, pubkey, tax_exemption=wording)
    mark_tenant_due(tx, pubkey)
    return get_tenant(tx, pubkey)
