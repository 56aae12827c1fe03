"""The installation's rate of tax, and whom it applies to."""

from caravel_billing.base.tax_rate import TaxRate
from caravel_billing.config import Config
from caravel_billing.store.records import Tenant


def rate_for(config: Config, tenant: Tenant | None) -> TaxRate | None:
    """What their next period bears. A visitor who is no tenant yet has the installation's."""
    terms = config.invoicing
    if not terms.tax_percent or (tenant and tenant.tax_exemption):
        return None
    return TaxRate(terms.tax_name, f"{terms.tax_percent.normalize():f}", terms.tax_included)
