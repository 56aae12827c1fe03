"""The stored record of a host name. Behind a gate it is the way to a relay's data, so it has an owner."""

from dataclasses import dataclass

from caravel_billing.store.schema import index, table


@dataclass(frozen=True, slots=True)
class HostName:
    name: str  # as `host_names.short_name` spells it
    tenant: str | None  # None once an admin has released it
    relay: str | None  # for which the gate answers; None while none of the tenant's has this name
    trial_of: str | None = None  # the tenant who has had a trial under it
    banned_with: str | None = None  # the relay whose ban it bears, also after a release


host_names = table("host_names", HostName, index("host_names_by_tenant", "tenant"))
