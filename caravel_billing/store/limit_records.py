"""The stored record of one use of something that has a limit."""

from dataclasses import dataclass

from caravel_billing.store.records import Asker
from caravel_billing.store.schema import index, table


@dataclass(frozen=True, slots=True)
class LimitUse:
    id: int
    name: str  # of the limit
    tenant: str  # a key, which need not be a tenant's yet
    asker: Asker  # what that key was then
    used_at: int


limit_uses = table(
    "limit_uses",
    LimitUse,
    index("limit_uses_by_tenant", "tenant", "name", "used_at"),
    index("limit_uses_by_asker", "name", "asker", "used_at"),
    serial=True,
)
