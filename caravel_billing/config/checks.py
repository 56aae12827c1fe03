"""What makes a well-formed configuration unfit to run. Each problem names the key and the cure."""

from collections import Counter
from collections.abc import Iterable, Iterator

from caravel_billing.base.clock import DAY
from caravel_billing.base.errors import InvalidInput
from caravel_billing.config.sections import Config, Plan
from caravel_billing.config.values import parse_price

NO_WEBHOOK_SECRET = (
    "stripe.webhook_secret is empty: let `caravel-billing doctor --fix` make the endpoint, "
    "or paste the signing secret of your own, or set STRIPE_WEBHOOK_SECRET"
)

SATS_WITH_STRIPE = (
    'billing.currency is "sat", but subscriptions are billed through Stripe, which cannot charge sats: '
    'set billing.mode to "advance" or "arrears", or use a currency such as "usd"'
)

MAX_TRIAL_DAYS = 365


def problems(config: Config) -> Iterator[str]:
    if config.mode.uses_stripe and config.billing.in_sats:
        yield SATS_WITH_STRIPE
    elif config.mode.uses_stripe:
        yield from _stripe(config)
    elif config.billing.payment_first and not config.mode.bills_in_advance:
        yield 'billing.payment_first cannot be used with mode = "arrears", which bills afterwards: remove one'
    yield from _required(config)
    yield from _plans(config)
    yield from _meters(config)
    yield from _webhooks(config)


def _stripe(config: Config) -> Iterator[str]:
    key = config.stripe.secret_key.get_secret_value()
    if not key:
        yield "stripe.secret_key is empty: paste a key from Stripe's Dashboard, or set STRIPE_SECRET_KEY"
    elif not key.startswith(("sk_", "rk_")):
        yield "stripe.secret_key must start with sk_ or rk_: use a secret key, not the publishable one"
    elif not (key.isascii() and key.replace("_", "").isalnum()):
        yield "stripe.secret_key holds a space or a stray character: paste it again"
    elif config.stripe.is_test_mode and config.environment == "production":
        yield (
            'stripe.secret_key is a test key, but environment is "production": '
            'use a live key, or set environment = "development"'
        )
    secrets = [secret.get_secret_value() for secret in config.stripe.webhook_secret]
    if not any(secrets):
        yield NO_WEBHOOK_SECRET
    elif not all(secret.startswith("whsec_") for secret in secrets):
        yield "stripe.webhook_secret must start with whsec_: copy the endpoint's signing secret, not its id"
    if not config.stripe.api_base:
        yield "stripe.api_base is empty: remove the key to use Stripe's own address"


def _required(config: Config) -> Iterator[str]:
    if not config.lightning.nwc_url:
        yield "lightning.nwc_url is empty: paste your wallet's nostr+walletconnect:// URL, or set NWC_URL"
    has_enough_sources = config.lightning.min_rate_sources <= len(set(config.lightning.rate_sources))
    if not (has_enough_sources or config.billing.in_sats):
        yield "lightning.min_rate_sources is more than rate_sources lists: lower it, or add a source"
    if config.credit.min_deposit > config.credit.max_deposit:
        yield "credit.min_deposit is above credit.max_deposit: lower the one, or raise the other"
    if not config.nostr.robot_secret:
        yield "nostr.robot_secret is empty: make one with `openssl rand -hex 32`, or set ROBOT_SECRET"
    if not config.nostr.indexer_relays:
        yield 'nostr.indexer_relays is empty, so no DM could be sent: list one, such as "wss://purplepag.es"'
    if not config.database.encryption_keys:
        yield "database.encryption_keys is empty: make one with `openssl rand -base64 32`"
    if not config.server.public_url and config.environment == "production":
        yield "server.public_url is empty: set the https:// address at which tenants reach this daemon"
    if config.stream.relays and not config.stream.platform_pubkeys:
        yield "stream.platform_pubkeys is empty, so no event would be believed: add the platform's pubkey"
    if config.stream.platform_pubkeys and not config.stream.relays:
        yield "stream.relays is empty, so the platform would hear nothing: add the nostr relay it uses"


def _plans(config: Config) -> Iterator[str]:
    if not config.plans:
        yield "plans is empty: add a [[plans]] table, or remove the key to get the default plans"
    products = [*config.plans, *config.addons]
    for plan_id in _repeated(plan.id for plan in products):
        yield f'plans: two have the id "{plan_id}": give each its own'
    for price_id in _repeated(plan.stripe_price_id for plan in products if plan.stripe_price_id):
        sharing = " and ".join(plan.id for plan in products if plan.stripe_price_id == price_id)
        yield f"plans: {sharing} have the same stripe_price_id: give each plan its own price"
    for plan in products:
        if plan.stripe_price_id and not plan.amount:
            yield f'plans: "{plan.id}" has a stripe_price_id but no amount: set it to what the price charges'
        if (plan.stripe_price_id or "").startswith("prod_"):
            yield f'plans: "{plan.id}" has a product as its stripe_price_id: use the id that starts price_'
        yield from _terms(config, plan)


def _terms(config: Config, plan: Plan) -> Iterator[str]:
    if plan.yearly_amount is not None and not config.mode.bills_in_advance:
        yield f'plans: "{plan.id}" has a yearly_amount, but arrears bills by the month: remove it'
    if plan.yearly_amount is not None and not (plan.amount and plan.yearly_amount):
        yield f'plans: "{plan.id}" has a yearly_amount, so both its amounts must be above zero'
    if plan.trial and (not plan.amount or plan.id in config.addons_by_id):
        yield f'plans: "{plan.id}" has a trial, which only a relay\'s plan with an amount can have: remove it'
    if plan.trial and plan.trial > MAX_TRIAL_DAYS * DAY:
        yield f'plans: the trial of "{plan.id}" is over {MAX_TRIAL_DAYS} days: shorten it'


def _meters(config: Config) -> Iterator[str]:
    for meter_id in _repeated(meter.id for meter in config.meters):
        yield f'meters: two have the id "{meter_id}": give each its own'
    if sum(meter.pricing == "hourly" for meter in config.meters) > 1:
        yield 'meters: only one, for storage, can be priced "hourly": price the others "per_unit"'
    for meter in config.meters:
        if meter.pricing == "hourly" and meter.kind != "gauge":
            yield f'meters: "{meter.id}" is a counter, which cannot be priced "hourly": price it "per_unit"'
        if meter.pricing != "hourly":  # storage has a price to fall back on
            try:
                parse_price(meter.price)
            except InvalidInput as error:
                yield f'meters: the price of "{meter.id}" {error}'
    for plan in config.products.values():
        # With no meter at all, usage is off and the plans may keep their allowances.
        for name in sorted(plan.included.keys() - config.meters_by_id.keys()) if config.meters else ():
            known = ", ".join(config.meters_by_id)
            yield f'plans: "{plan.id}" includes "{name[:28]}", which is no meter: use one of {known}'
    if DAY % config.usage.tick:
        yield 'usage.tick must divide a day evenly: use one such as "15m", "1h" or "6h"'


def _webhooks(config: Config) -> Iterator[str]:
    ids = [endpoint.id for endpoint in config.webhooks]
    for number, endpoint in enumerate(config.webhooks):
        if (first := ids.index(endpoint.id)) < number:
            yield f"webhooks[{number}].url is also that of webhooks[{first}]: list all its types in one table"
        if endpoint.types == ():
            yield f"webhooks[{number}].types is empty, so nothing would be sent: remove the key to get all"


def _repeated(values: Iterable[str]) -> list[str]:
    return [value for value, count in Counter(values).items() if count > 1]
