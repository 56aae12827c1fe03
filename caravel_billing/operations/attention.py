"""Does anything need a person? The console's first page and `status` both show this."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from sqlalchemy import exists

from caravel_billing.base.clock import DAY, HOUR, date_in_words, month_name
from caravel_billing.base.money import format_amount, format_with_sats
from caravel_billing.config import Config
from caravel_billing.core.collection import deadlines, locked_wallets, outages
from caravel_billing.core.tenants.account import get_tenant, load_account, load_relays
from caravel_billing.core.usage.holds import before_coupons
from caravel_billing.operations.formatting import short_key
from caravel_billing.operations.upkeep import heartbeat
from caravel_billing.operations.webhooks import list_endpoints
from caravel_billing.store.records import Notice, Quote, Tenant, invoices, notices, quotes, tenants
from caravel_billing.store.reversal_records import Reversal, reversals
from caravel_billing.store.transaction import Tx
from caravel_billing.store.usage_records import Statement, statements
from caravel_billing.work.queue import tenant_work

SHOWN = 10  # of each kind, so that the page is as quick in a bad week
SOON_SECONDS = 2 * DAY


@dataclass(frozen=True)
class Case:
    text: str
    subject: str  # what its actions take: a quote's hash, a statement's id, a tenant's key
    tenant: str | None = None
    tenant_name: str | None = None
    actions: tuple[str, ...] = ()  # by their names in the console


@dataclass(frozen=True)
class Concern:
    kind: str
    title: str
    cure: str
    command: str
    cases: list[Case]
    has_more: bool


def read_concerns(tx: Tx, config: Config) -> list[Concern]:
    """The most pressing first. Empty when all is well."""
    found = []
    for kind, (title, cure, command, find) in _KINDS.items():
        if cases := list(islice(find(tx, config), SHOWN + 1)):
            found.append(Concern(kind, title, cure, command, cases[:SHOWN], len(cases) > SHOWN))
    return found


def name_of_tenant(tx: Tx, tenant: Tenant) -> str:
    """What an operator knows them by."""
    relays = sorted(load_relays(tx, tenant.pubkey), key=lambda each: not each.switched_on)
    names = ", ".join(each.subdomain for each in relays[:2]) + (" and more" if relays[2:] else "")
    return tenant.billing_name or names or short_key(tenant.pubkey)


def _case(tx: Tx, pubkey: str, text: str, *actions: str, subject: str | None = None) -> Case:
    return Case(text, subject or pubkey, pubkey, name_of_tenant(tx, get_tenant(tx, pubkey)), actions)


def _outages(tx: Tx, _config: Config) -> Iterator[Case]:
    for name, what in (
        (outages.WALLET, "Your wallet has"),
        (outages.RATES, "The bitcoin price sources have"),
    ):
        if (since := tx.setting(name)) and tx.now - int(since) >= outages.PATIENCE_SECONDS:
            yield Case(f"{what} failed since {date_in_words(int(since))}.", name)


def _stopped(tx: Tx, _config: Config) -> Iterator[Case]:
    if (since := heartbeat.down_since(tx)) is not None:
        yield Case(f"None has been at work since about {date_in_words(since)}.", "stopped")


def _downtime(tx: Tx, _config: Config) -> Iterator[Case]:
    since, until = heartbeat.last_downtime(tx)
    if tx.now < until + DAY:
        yield Case(heartbeat.downtime_in_words(since, until), "downtime")


def _refused_key(tx: Tx, config: Config) -> Iterator[Case]:
    if config.mode.uses_stripe and (since := tx.setting(outages.STRIPE_KEY)):
        yield Case(f"Nothing has been collected since {date_in_words(int(since))}.", outages.STRIPE_KEY)


def _locked_wallets(tx: Tx, _config: Config) -> Iterator[Case]:
    count, since = locked_wallets.extent(tx)
    if count:
        yield Case(
            f"Wallets that have paid nothing since {date_in_words(since)}: {count:,}.", "locked_wallets"
        )


def _unknown_payments(tx: Tx, config: Config) -> Iterator[Case]:
    since = quotes.c.unknown_since
    for quote in tx.find(Quote, since.is_not(None), order=[since], limit=SHOWN + 1):
        amount = format_with_sats(quote.amount_sats, quote.amount, config.billing.currency)
        text = f"{amount}, asked for on {date_in_words(quote.created_at)}. {quote.unknown_reason or ''}"
        yield _case(tx, quote.tenant, text.strip(), "book", "dismiss", subject=quote.payment_hash)


def _held(tx: Tx, config: Config) -> Iterator[Case]:
    for each in tx.find(Statement, statements.c.state == "held", limit=SHOWN + 1):
        amount = format_amount(before_coupons(each), config.billing.currency)
        text = f"{amount} of usage in {month_name(each.month)}."
        yield _case(tx, each.tenant, text, "bill-statement", "cancel-statement", subject=each.id)


def _disputes(tx: Tx, config: Config) -> Iterator[Case]:
    waiting = reversals.c.status == "needs_response"
    for each in tx.find(Reversal, waiting, order=[reversals.c.created_at], limit=SHOWN + 1):
        text = f"{format_amount(each.amount, config.billing.currency)} is disputed, as {each.id}."
        is_suspended = get_tenant(tx, each.tenant).suspension_cause == "disputed"
        yield _case(tx, each.tenant, text, *(["lift-dispute"] if is_suspended else []))


def _stalled(tx: Tx, _config: Config) -> Iterator[Case]:
    cause = tenants.c.stall_cause
    for tenant in tx.find(Tenant, cause.is_not(None), order=[cause], limit=SHOWN + 1):
        since, error = date_in_words(tenant.stalled_since or tx.now), tenant_work(tx, tenant.pubkey).error
        yield _case(tx, tenant.pubkey, f"Not billed since {since}. {error or ''}".strip(), "reconcile")


def _undelivered(tx: Tx, config: Config) -> Iterator[Case]:
    n = notices.c
    for admin in config.server.admins:
        stuck = (n.recipient == admin) & n.ended_at.is_(None) & (n.created_at < tx.now - HOUR)
        if tx.find(Notice, stuck, n.kind == "alert", limit=1):
            yield Case(f"Alerts do not reach the admin {short_key(admin)}, who may list no DM relay.", admin)
    waiting = tx.find(Notice, n.ended_at.is_(None), n.escalated, order=[n.ended_at], limit=5 * SHOWN)
    for pubkey in dict.fromkeys(each.recipient for each in waiting):
        if owed := load_account(tx, pubkey).amount_owed:
            text = f"They may not know that they owe {format_amount(owed, config.billing.currency)}."
            yield _case(tx, pubkey, text, "grace")


def _dead_endpoints(tx: Tx, config: Config) -> Iterator[Case]:
    for each in list_endpoints(tx, config):
        if each.failing_since is not None:
            text = f"{each.origin} has accepted nothing since {date_in_words(each.failing_since)}. "
            yield Case(f"{text}{each.error} Waiting: {each.waiting:,}.", each.id, actions=("resend",))


def _about_to_be_suspended(tx: Tx, config: Config) -> Iterator[Case]:
    t, i, soon = tenants.c, invoices.c, tx.now + SOON_SECONDS
    has_hours = exists().where(i.tenant == t.pubkey, i.status == "open", i.reason.in_(("first", "increase")))
    late = (t.past_due_at.is_not(None), t.suspended_at.is_(None))
    is_near = (t.past_due_at <= soon - config.billing.grace) | has_hours | t.grace_until.is_not(None)
    has_no_grace = t.grace_until.is_(None) | (t.grace_until <= soon)
    for tenant in tx.find(Tenant, *late, is_near, has_no_grace, order=[t.past_due_at], limit=5 * SHOWN):
        account = load_account(tx, tenant.pubkey)
        if (at := deadlines.deadline(config, account)) is not None and at <= soon:
            owed = format_amount(account.amount_owed, config.billing.currency)
            yield _case(tx, tenant.pubkey, f"Owes {owed}, by {date_in_words(at)}.", "grace", "forgive")


_KINDS: dict[str, tuple[str, str, str, Callable[[Tx, Config], Iterator[Case]]]] = {
    "stopped": ("No daemon is running", "No one is billed, and no one can pay. Start it.", "run", _stopped),
    "locked_wallets": (
        "No encryption key opens some wallets",
        f"No tenant is dunned for this. {locked_wallets.CURE}",
        "db drop-wallets --dry-run",
        _locked_wallets,
    ),
    "stripe_key": (
        "Stripe refuses your key",
        f"No tenant is dunned for this. {outages.STRIPE_KEY_CURE}",
        "doctor",
        _refused_key,
    ),
    "outages": (
        "No one can pay by Lightning",
        f"No tenant is dunned for this. Run `caravel-billing doctor`. {outages.WALLET_CURE}",
        "doctor",
        _outages,
    ),
    "unknown_payments": (
        "Unknown payments",
        "Your wallet cannot say whether these arrived. Look for each in it.",
        "quotes book|dismiss HASH",
        _unknown_payments,
    ),
    "held": (
        "Held amounts",
        "These are too large to collect unseen.",
        "statements release|cancel STATEMENT",
        _held,
    ),
    "disputes": ("Disputes", "Answer each in Stripe's Dashboard.", "tenants lift-dispute TENANT", _disputes),
    "stalled": ("Stalled tenants", "Mend the cause, and billing goes on.", "reconcile TENANT", _stalled),
    "undelivered": (
        "Undelivered DMs",
        "Tell them some other way. A tenant's page has their pay link.",
        "tenants show TENANT --pay-link",
        _undelivered,
    ),
    "endpoints": (
        "Dead webhook endpoints",
        "Their activities are kept, and go out once they answer.",
        "webhooks list",
        _dead_endpoints,
    ),
    "downtime": ("Billing was down", heartbeat.DOWNTIME_CURE, "audit", _downtime),
    "suspending": (
        "About to be suspended",
        "Within two days, unless they pay.",
        "tenants grace TENANT DATE",
        _about_to_be_suspended,
    ),
}
