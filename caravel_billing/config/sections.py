"""Every configuration key, with its default. Durations are held as seconds."""

import hashlib
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, JsonValue, SecretStr

from caravel_billing.base.clock import DAY, HOUR, MINUTE, Interval
from caravel_billing.base.money import SAT
from caravel_billing.config.values import (
    ActivityType,
    Address,
    Amount,
    Choice,
    Colour,
    Currency,
    DatabaseUrl,
    Domain,
    Duration,
    EncryptionKey,
    EndpointUrl,
    Name,
    NostrSecret,
    NumberPrefix,
    Origin,
    Percent,
    Price,
    PriceText,
    Prose,
    Pubkey,
    Quantity,
    RelayUrl,
    Seconds,
    Secret,
    Several,
    SigningSecret,
    TaxName,
    Text,
    TimeOfDay,
    WalletUrl,
    WebUrl,
)

RateSourceName = Literal["coinbase", "kraken", "bitstamp", "mempool"]
_UNSET = SecretStr("")


@dataclass(frozen=True)
class ModeTraits:
    """What shared rules may ask of `billing.mode`. All else that differs is in `core/modes/`."""

    uses_stripe: bool
    bills_in_advance: bool


MODES = {
    "subscription": ModeTraits(uses_stripe=True, bills_in_advance=True),
    "advance": ModeTraits(uses_stripe=False, bills_in_advance=True),
    "arrears": ModeTraits(uses_stripe=False, bills_in_advance=False),
}


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


class Server(Section):
    host: Text = "127.0.0.1"
    port: int = Field(default=2892, ge=1, le=65535)
    public_url: WebUrl = ""
    admins: Several[Pubkey] = ()
    allow_origins: Several[Origin] = ()
    metrics_token: Secret = _UNSET
    session_auth: bool = False
    requests_per_minute: int = Field(default=600, ge=0)


class Database(Section):
    url: DatabaseUrl = SecretStr("sqlite:///caravel-billing.db")
    encryption_keys: Several[EncryptionKey] = ()
    lease: Duration = MINUTE

    def reveal_keys(self) -> list[str]:
        return [key.get_secret_value() for key in self.encryption_keys]

    @property
    def sqlite_path(self) -> Path | None:
        url = self.url.get_secret_value()
        return Path(url.removeprefix("sqlite:///")) if url.startswith("sqlite:///") else None


class Billing(Section):
    mode: Choice[Literal["subscription", "advance", "arrears"]] = "subscription"
    payment_first: bool = False
    currency: Currency = "usd"
    grace: Duration = 7 * DAY
    retry_every: Duration = DAY
    max_unbilled: Amount | None = None
    max_relays: int = Field(default=100, ge=0)
    support: Prose = Field(default="", max_length=500)

    @property
    def in_sats(self) -> bool:
        """Then an amount needs no converting, and no rate source is used."""
        return self.currency == SAT


class Invoicing(Section):
    seller_name: Prose = Field(default="", max_length=200)
    seller_address: Address = ""
    seller_tax_id: Prose = Field(default="", max_length=60)
    number_prefix: NumberPrefix = ""
    tax_name: TaxName = "Tax"
    tax_percent: Percent = Decimal(0)
    tax_included: bool = False


class Pages(Section):
    ordering: bool = False  # so that an upgrade does not begin to take orders
    logo: Text = ""
    colour: Colour = ""


class Credit(Section):
    min_deposit: Amount = Field(default=100, ge=1)
    max_deposit: Amount = 100_000
    max_open_deposits: int = Field(default=5, ge=0, le=100)
    promotion_amount: Amount = 0
    promotion_min_deposit: Amount = 5_000
    promotion_periods: int = Field(default=2, ge=1, le=120)


class Stripe(Section):
    secret_key: Secret = _UNSET
    webhook_secret: Several[Secret] = ()
    api_base: WebUrl = "https://api.stripe.com"
    requests_per_second: int | None = Field(default=None, ge=1)

    @property
    def is_test_mode(self) -> bool:
        return self.secret_key.get_secret_value().startswith(("sk_test_", "rk_test_"))


class Lightning(Section):
    nwc_url: WalletUrl = _UNSET
    pay_timeout: Duration = MINUTE
    auto_quote_ttl: Duration = 10 * MINUTE
    manual_quote_ttl: Duration = HOUR
    requests_per_minute: int | None = Field(default=None, ge=0)  # 0 is no limit, as for the server
    rate_sources: Several[Choice[RateSourceName]] = ("coinbase", "kraken", "bitstamp", "mempool")
    rate_source_urls: dict[RateSourceName, WebUrl] = {}
    min_rate_sources: int = Field(default=2, ge=1)
    rate_refresh: Seconds = Field(default=MINUTE, le=5 * MINUTE)


class Nostr(Section):
    robot_secret: NostrSecret = _UNSET
    name: Prose = "Relay hosting"
    about: Prose = ""
    picture: Text = ""
    templates: Text = ""
    outbox_relays: Several[RelayUrl] = ()
    indexer_relays: Several[RelayUrl] = ()
    messaging_relays: Several[RelayUrl] = ()
    allow_private_relays: bool = False
    legacy_dm: bool = False


class Stream(Section):
    relays: Several[RelayUrl] = ()
    platform_pubkeys: Several[Pubkey] = ()


class Gate(Section):
    domain: Domain = ""
    reserved_names: Several[Choice[Text]] = (
        *("www", "mail", "smtp", "imap", "ftp", "ns1", "ns2", "autoconfig", "autodiscover", "mta-sts"),
        *("admin", "api", "app", "billing", "pay", "account", "login", "status", "support", "help", "docs"),
    )


class Webhook(Section):
    url: EndpointUrl
    secret: SigningSecret
    types: Several[ActivityType] | None = None  # None is all, those of later versions too

    @property
    def id(self) -> str:
        """Names the endpoint without giving away a token in its URL."""
        return f"wh_{hashlib.sha256(self.url.get_secret_value().encode()).hexdigest()[:10]}"

    @property
    def origin(self) -> str:
        """As much of the URL as may be shown."""
        parts = urlsplit(self.url.get_secret_value())
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"


class Plan(Section):
    id: Name
    name: Prose = Field(default_factory=lambda plan: str(plan.get("id", "")).title())
    amount: Amount = 0
    yearly_amount: Amount | None = None
    trial: Duration | None = None
    public: bool = True
    stripe_price_id: Text | None = None
    metered: bool = Field(default_factory=lambda plan: bool(plan.get("amount")))
    included: dict[str, Quantity] = {}
    credits: int = Field(default=0, ge=0, le=10**12)
    features: dict[str, JsonValue] = {}

    @property
    def is_paid(self) -> bool:
        return self.amount > 0 or self.metered

    def by_the(self, interval: Interval) -> Self:
        """With what it costs for that long as its amount. Without a yearly price, that is twelve months'."""
        if interval == "month":
            return self
        return self.model_copy(
            update={"amount": self.yearly_amount or 12 * self.amount, "stripe_price_id": None}
        )


class Addon(Plan):
    """A service that a tenant subscribes to. It is billed as one relay on a plan of its own would be."""

    amount: Amount = Field(ge=1)


class Meter(Section):
    id: Name
    kind: Choice[Literal["gauge", "counter"]]
    pricing: Choice[Literal["hourly", "credits", "per_unit"]]
    price: PriceText = ""
    unit: int = Field(
        default_factory=lambda meter: 10**9 if str(meter.get("id")).endswith("_bytes") else 1, ge=1
    )


class Usage(Section):
    tick: Duration = Field(default=HOUR, le=DAY)
    settle_at: TimeOfDay = 15 * MINUTE
    allocation_day: int = Field(default=1, ge=1, le=28)
    bill_admins: bool = False
    overage_price: Price = Decimal("0.005")
    rollover_percent: int = Field(default=0, ge=0)
    min_statement: Amount = 100
    hold_above: Amount | None = None
    keep_snapshots: Seconds = 365 * DAY


class Config(Section):
    """A checked configuration. `load_config` makes one."""

    environment: Choice[Literal["production", "development"]] = "production"
    server: Server = Server()
    database: Database = Database()
    billing: Billing = Billing()
    invoicing: Invoicing = Invoicing()
    pages: Pages = Pages()
    credit: Credit = Credit()
    stripe: Stripe = Stripe()
    lightning: Lightning = Lightning()
    nostr: Nostr = Nostr()
    stream: Stream = Stream()
    gate: Gate = Gate()
    webhooks: tuple[Webhook, ...] = ()
    plans: tuple[Plan, ...] = (Plan(id="free"), Plan(id="basic", amount=500), Plan(id="growth", amount=2500))
    addons: tuple[Addon, ...] = ()
    meters: tuple[Meter, ...] = ()
    usage: Usage = Usage()

    @cached_property
    def addons_by_id(self) -> dict[str, Addon]:
        return {addon.id: addon for addon in self.addons}

    @cached_property
    def products(self) -> dict[str, Plan]:
        """Plans and add-ons, by id."""
        return {**self.plans_by_id, **self.addons_by_id}

    @property
    def max_unbilled(self) -> int:
        by_default = max((plan.amount for plan in self.plans), default=0) * 3 // 2
        return by_default if self.billing.max_unbilled is None else self.billing.max_unbilled

    @property
    def mode(self) -> ModeTraits:
        return MODES[self.billing.mode]

    @cached_property
    def meters_by_id(self) -> dict[str, Meter]:
        return {meter.id: meter for meter in self.meters}

    @property
    def hourly_meter(self) -> Meter | None:
        return next((meter for meter in self.meters if meter.pricing == "hourly"), None)

    @property
    def has_pools(self) -> bool:
        by_credits = any(meter.pricing == "credits" for meter in self.meters)
        return by_credits or any(each.credits for each in self.products.values())

    @cached_property
    def plans_by_id(self) -> dict[str, Plan]:
        return {plan.id: plan for plan in self.plans}

    @property
    def public_plans(self) -> list[Plan]:
        return [plan for plan in self.plans if plan.public]

    @property
    def public_url(self) -> str:
        host = f"[{self.server.host}]" if ":" in self.server.host else self.server.host
        return self.server.public_url or f"http://{host}:{self.server.port}"

    def reveal_secrets(self) -> list[str]:
        """The keys that look like any other text, for the log to hide."""
        keys = (
            self.nostr.robot_secret,
            self.stripe.secret_key,
            self.server.metrics_token,
            *self.database.encryption_keys,
            *(endpoint.secret for endpoint in self.webhooks),
            *(endpoint.url for endpoint in self.webhooks),
        )
        return [key.get_secret_value() for key in keys if key]
