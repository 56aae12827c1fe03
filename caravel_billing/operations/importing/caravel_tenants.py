"""Caravel's rows as tenants with their relays, whichever version wrote them."""

from dataclasses import dataclass, field, replace

from caravel_billing.base.clock import date_in_words
from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.host_names import short_name
from caravel_billing.base.keys import parse_pubkey
from caravel_billing.config import Config
from caravel_billing.core.tenants.relays import check_name
from caravel_billing.operations.importing.caravel_books import Balance, Books
from caravel_billing.operations.importing.caravel_schema import Row, Tables, is_set, line_of, text_of, time_of
from caravel_billing.operations.importing.findings import Outcome
from caravel_billing.store.records import Relay, RelayStatus

_STATUSES: dict[str, RelayStatus] = {"active": "active", "inactive": "inactive", "delinquent": "delinquent"}


@dataclass(frozen=True)
class CaravelTenant:
    pubkey: str
    created_at: int
    nwc_url: str = field(repr=False)  # empty, plain, or encrypted by the robot to itself
    nwc_error: str | None
    customer_id: str | None
    card_id: str | None
    subscription_id: str | None
    past_due_at: int | None
    relays: list[Relay] = field(default_factory=list)
    balance: Balance | None = None  # only from a Caravel that kept its own books
    is_complimentary: bool = False
    anchor: int | None = None  # where its months were counted from


def read_caravel(tables: Tables, config: Config, now: int, outcome: Outcome) -> list[CaravelTenant]:
    """A row that cannot be understood, or has no place here, is left out, and `outcome` says why."""
    tenants: dict[str, CaravelTenant] = {}
    rows: dict[str, Row] = {}
    for number, row in enumerate(tables.rows["tenant"], 1):
        try:
            tenant = _tenant(row, now, outcome)
            if tenant.pubkey in tenants:
                raise InvalidInput("An earlier row has the same pubkey.")
            if is_set(row, "banned_at"):
                outcome.add(
                    "skipped", tenant.pubkey, "They are banned, and neither ban nor credit comes over."
                )
            else:
                tenants[tenant.pubkey], rows[tenant.pubkey] = tenant, row
        except InvalidInput as error:
            outcome.add("skipped", f"tenant row {number}", str(error))
    relay_ids = set[str]()
    for number, row in enumerate(tables.rows["relay"], 1):
        try:
            relay = _relay(row, config, now)
            if relay.tenant not in tenants:
                raise InvalidInput(f"Its tenant {relay.tenant} has no row, or is left out.")
            if relay.id in relay_ids:
                raise InvalidInput("An earlier row has the same id.")
            relay_ids.add(relay.id)
            tenants[relay.tenant].relays.append(relay)
            if is_set(row, "custom_domain") and is_set(row, "custom_domain_verified"):
                text = (
                    f"A relay has one name here, so the gate does not know {line_of(row, 'custom_domain')}."
                )
                outcome.add("note", f"relay {relay.id}", text)
        except InvalidInput as error:
            outcome.add("skipped", f"relay {line_of(row, 'id') or f'row {number}'}", str(error))
    if not tables.has_books:
        return list(tenants.values())
    _list_what_stays(tables, outcome)
    books = Books(tables, now)
    return [_with_books(books, rows[pubkey], each, config, now, outcome) for pubkey, each in tenants.items()]


def _tenant(row: Row, now: int, outcome: Outcome) -> CaravelTenant:
    pubkey = parse_pubkey(text_of(row, "pubkey"))
    for name in ("created_at", "past_due_at"):
        if is_set(row, name) and _past(row, name, now) is None:
            outcome.add("note", pubkey, f"{name} is no past time in Unix seconds, so it is taken as unset.")
    if account := line_of(row, "stripe_account_id"):
        outcome.add("note", pubkey, f"What their members pay into {account} is not billed here.")
    return CaravelTenant(
        pubkey=pubkey,
        created_at=_past(row, "created_at", now) or now,
        nwc_url=text_of(row, "nwc_url"),
        nwc_error=line_of(row, "nwc_error"),
        customer_id=line_of(row, "stripe_customer_id"),
        card_id=line_of(row, "stripe_payment_method_id"),
        subscription_id=line_of(row, "stripe_subscription_id"),
        past_due_at=_past(row, "past_due_at", now),
        anchor=_past(row, "billing_anchor", now),
    )


def _relay(row: Row, config: Config, now: int) -> Relay:
    if is_set(row, "purged_at"):
        raise InvalidInput("Caravel has purged it.")
    for name in ("id", "subdomain", "plan"):
        check_name(name, text_of(row, name))
    status = _STATUSES.get(text_of(row, "status").lower())
    if status is None:
        raise InvalidInput(f"Its status {text_of(row, 'status')[:40]!r} is none of {', '.join(_STATUSES)}.")
    subdomain = text_of(row, "subdomain")
    if config.gate.domain and is_set(row, "domain"):  # Caravel can serve several, and the gate has one
        subdomain = short_name(f"{subdomain}.{line_of(row, 'domain')}", config.gate.domain)
        check_name("subdomain", subdomain)
    return Relay(
        id=text_of(row, "id"),
        tenant=parse_pubkey(text_of(row, "tenant")),
        subdomain=subdomain,
        plan=text_of(row, "plan"),
        created_at=_past(row, "created_at", now) or now,
        switched_on=status != "inactive",
        status=status,
        stripe_subscription_item_id=line_of(row, "stripe_subscription_item_id"),
        synced=text_of(row, "synced").lower() in ("1", "true"),
        sync_error=line_of(row, "sync_error"),
    )


def _with_books(
    books: Books, row: Row, tenant: CaravelTenant, config: Config, now: int, outcome: Outcome
) -> CaravelTenant:
    try:
        balance = books.balance(row, outcome)
        ends = [books.paid_until(row, relay) for relay in tenant.relays]
    except InvalidInput as error:  # a guess could bill them twice
        outcome.add("problem", tenant.pubkey, f"{error} Correct it in a copy of the database.")
        return tenant
    relays = []
    for relay, end in zip(tenant.relays, ends, strict=True):
        plan = config.plans_by_id.get(relay.plan)
        is_priced, is_covered = bool(plan and plan.amount), end is not None and end > now
        relays.append(replace(relay, paid_until=end) if is_priced and is_covered else relay)
        if is_priced and relay.status == "active" and not is_covered:
            charged = f"It was charged only until {date_in_words(end)}" if end else "It was not yet charged"
            outcome.add("note", f"relay {relay.id}", f"{charged}, so it is billed from the import on.")
        elif books.has_unpriced_change(relay):
            text = "Caravel had yet to price its last change, which is neither charged nor credited."
            outcome.add("note", f"relay {relay.id}", text)
    return replace(tenant, relays=relays, balance=balance, is_complimentary=books.is_complimentary(row))


def _list_what_stays(tables: Tables, outcome: Outcome) -> None:
    settled = sum(is_set(each, "paid_at") or is_set(each, "voided_at") for each in tables.rows["invoice"])
    if settled:
        outcome.add("note", "table invoice", f"Paid and void invoices ({settled:,}) stay in Caravel's books.")
    for table in ("tenant", "relay"):
        if columns := tables.unread_columns(table):
            outcome.add("note", f"table {table}", f"These have no place here: {', '.join(columns)}.")
    if others := tables.unread_tables():
        outcome.add("note", "other tables", f"These have no place here: {', '.join(others)}.")
    if "usage_sample" in others:
        text = "Storage and calls beyond a plan, since each tenant's last renewal, are not billed."
        outcome.add("note", "table usage_sample", text)


def _past(row: Row, name: str, now: int) -> int | None:
    at = time_of(row, name)
    return at if at and at <= now else None
