"""What a tenant is given, and the terms on which they are billed."""

from dataclasses import dataclass

from caravel_billing.base.clock import Interval
from caravel_billing.base.money import format_amount
from caravel_billing.config import Config
from caravel_billing.core.credit import coupons, gifts
from caravel_billing.core.tenants import security_log
from caravel_billing.core.tenants.account import get_tenant
from caravel_billing.core.tenants.relays import begin_resuming
from caravel_billing.operations import sign_in_actions, tax_exemptions, tenant_terms
from caravel_billing.operations.actions.action import StoredAction
from caravel_billing.store.records import Tenant
from caravel_billing.store.transaction import Tx


@dataclass(frozen=True)
class Gift(StoredAction):
    tenant: str
    amount: int
    reason: str

    def describe(self, tx: Tx, config: Config) -> str:
        amount = format_amount(self.amount, config.billing.currency)
        return f"Their balance rises by {amount}, which pays what they owe. They see your reason."

    def store(self, tx: Tx, config: Config, admin: str) -> None:
        gifts.give(tx, self.tenant, amount=self.amount, reason=self.reason, admin=admin, key=tx.new_id())


@dataclass(frozen=True)
class GiveCoupon(StoredAction):
    tenant: str
    amount: int
    periods: int
    description: str

    def describe(self, tx: Tx, config: Config) -> str:
        amount = format_amount(self.amount, config.billing.currency)
        return f"They get {amount} off their invoices. What is left expires after {self.periods} periods."

    def store(self, tx: Tx, config: Config, admin: str) -> None:
        coupons.create(
            tx,
            self.tenant,
            amount=self.amount,
            periods=self.periods,
            description=self.description,
            admin=admin,
        )


@dataclass(frozen=True)
class RevokeCoupon(StoredAction):
    coupon: str

    def describe(self, tx: Tx, config: Config) -> str:
        return "The coupon expires now. What is already on an invoice stays there."

    def store(self, tx: Tx, config: Config, admin: str) -> None:
        coupons.revoke(tx, self.coupon, admin=admin)


@dataclass(frozen=True)
class SetPrice(StoredAction):
    tenant: str
    plan: str
    amount: int | None  # None is the listed price

    def describe(self, tx: Tx, config: Config) -> str:
        price = tenant_terms.price_in_words(self.amount, config.billing.currency)
        return f"For {self.plan} they pay {price} from their next period. A rise needs a week's notice too."

    def store(self, tx: Tx, config: Config, admin: str) -> None:
        price = tenant_terms.OwnPrice(self.plan, self.amount, 0)
        tenant_terms.store_price(tx, config, self.tenant, price, admin)


@dataclass(frozen=True)
class SetInterval(StoredAction):
    tenant: str
    interval: Interval

    def describe(self, tx: Tx, config: Config) -> str:
        if self.interval == get_tenant(tx, self.tenant).interval:
            return f"They go on paying by the {self.interval}."
        if self.interval == "year":
            return "A year is invoiced now, and the rest of their month is credited."
        return "They pay by the month from the end of their year."

    def store(self, tx: Tx, config: Config, admin: str) -> None:
        tenant_terms.set_interval(tx, config, self.tenant, self.interval, admin=admin)


@dataclass(frozen=True)
class SetExemption(StoredAction):
    tenant: str
    wording: str  # empty ends it

    def describe(self, tx: Tx, config: Config) -> str:
        if self.wording:
            return f"From their next period they pay no tax, and their invoices say: {self.wording}"
        return "From their next period they pay tax."

    def store(self, tx: Tx, config: Config, admin: str) -> None:
        if self.wording:
            tax_exemptions.exempt(tx, self.tenant, self.wording, admin=admin)
        else:
            tax_exemptions.end_exemption(tx, self.tenant, admin=admin)


@dataclass(frozen=True)
class Resume(StoredAction):
    tenant: str

    def describe(self, tx: Tx, config: Config) -> str:
        return "They get the first invoice of a new subscription, and are served once it is paid."

    def store(self, tx: Tx, config: Config, admin: str) -> None:
        begin_resuming(tx, get_tenant(tx, self.tenant, lock=True))
        security_log.record(tx, admin, "resume_tenant", tenant=self.tenant)


@dataclass(frozen=True)
class LockOut(StoredAction):
    """For a pay link or a device in the wrong hands."""

    tenant: str

    def describe(self, tx: Tx, config: Config) -> str:
        return "Their pay link is replaced, and every browser is signed out. Later DMs carry the new link."

    def store(self, tx: Tx, config: Config, admin: str) -> None:
        tx.change(Tenant, get_tenant(tx, self.tenant, lock=True).pubkey, pay_token=tx.new_id())
        security_log.record(tx, admin, "rotate_pay_link", tenant=self.tenant)
        sign_in_actions.sign_out(tx, self.tenant, admin=admin)
