"""`tenants`: who they are, how each came to stand where they do, and their terms."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from caravel_billing.base.clock import DAY, MONTHS_IN
from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.money import format_amount, parse_amount
from caravel_billing.cli import arguments
from caravel_billing.cli.acting import KeyOption, print_outcome, run_action
from caravel_billing.cli.bootstrap import configure, with_database
from caravel_billing.cli.output import JsonOption, print_fields, print_json, print_timeline
from caravel_billing.operations.formatting import format_time, wallet_in_words

if TYPE_CHECKING:
    from caravel_billing.config import Config
    from caravel_billing.operations.timeline import TimelineEntry
    from caravel_billing.store.records import Tenant
    from caravel_billing.store.transaction import Tx

app = typer.Typer(no_args_is_help=True, help="List tenants, show one with their history, or set their terms.")

Fields = dict[str, object]


@app.command("list")
def list_tenants(
    context: typer.Context,
    suspended: Annotated[bool, typer.Option("--suspended", help="Only those who are suspended.")] = False,
    past_due: Annotated[bool, typer.Option("--past-due", help="Only those who are late to pay.")] = False,
    unreachable: Annotated[bool, typer.Option("--unreachable", help="Only those no DM can reach.")] = False,
    as_json: JsonOption = False,
) -> None:
    """List tenants, newest first."""
    from caravel_billing.cli.listing import print_list
    from caravel_billing.store.records import Tenant, tenants

    config = configure(context)
    filters = {"suspended_at": suspended, "past_due_at": past_due, "unreachable_since": unreachable}
    where = [tenants.c[name].is_not(None) for name, is_wanted in filters.items() if is_wanted]
    row = (lambda tenant: _data(config, tenant)) if as_json else _row
    print_list(config, Tenant, where, row, as_json=as_json)


@app.command()
def show(
    context: typer.Context,
    tenant: arguments.TenantArgument,
    limit: arguments.LimitOption = 100,
    pay_link: Annotated[bool, typer.Option("--pay-link", help="Also print their secret pay link.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Show where a tenant stands and why, and all that has happened to them."""
    from caravel_billing.base.keys import parse_pubkey

    pubkey, config = parse_pubkey(tenant), configure(context)
    fields, entries = with_database(config, lambda db: db.read(_read, config, pubkey, pay_link, as_json))
    if as_json:
        print_json(fields | {"timeline": [asdict(each) for each in entries[-limit:]]})
        return
    print_fields(fields)
    print_timeline(entries[-limit:], with_invoices=True)
    if len(entries) > limit:
        print(f"\nThese are the latest {limit} of {len(entries)}. --limit shows more.")


@app.command("set-price", context_settings=arguments.TAKES_AN_AMOUNT)
def set_price(
    context: typer.Context,
    tenant: arguments.TenantArgument,
    plan: Annotated[str, typer.Argument(help="The id of a plan or add-on that has an amount.")],
    amount: Annotated[str, typer.Argument(help="For a month, such as 5 or 21k. 0 is free; or `listed`.")],
    since: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="As 2027-03-01, in UTC. Else now.")
    ] = None,
    admin: arguments.AdminOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give a tenant their own price for a plan, or return them to the listed one."""
    from caravel_billing.base.keys import parse_pubkey
    from caravel_billing.operations import tenant_terms

    pubkey, who, config = parse_pubkey(tenant), arguments.admin_identity(admin), configure(context)
    currency = config.billing.currency
    monthly = None if amount.strip().lower() == "listed" else parse_amount(amount, currency)
    price = tenant_terms.OwnPrice(plan, monthly, 0 if since is None else arguments.start_of_day(since))
    at = with_database(config, lambda db: tenant_terms.set_price(db, config, pubkey, price, admin=who))
    if as_json:
        print_json({"tenant": pubkey, "plan": plan, "amount": monthly, "applies_at": at})
    else:
        print(f"For {plan} they pay {tenant_terms.price_in_words(monthly, currency)} from {format_time(at)}.")


@app.command("set-interval")
def set_interval(
    context: typer.Context,
    tenant: arguments.TenantArgument,
    interval: Annotated[str, typer.Argument(help="month or year.")],
    admin: arguments.AdminOption = None,
    as_json: JsonOption = False,
) -> None:
    """Bill a tenant by the year from now, or by the month from the end of their year."""
    from caravel_billing.base.keys import parse_pubkey
    from caravel_billing.operations import tenant_terms

    pubkey, who, config = parse_pubkey(tenant), arguments.admin_identity(admin), configure(context)
    chosen = next((each for each in MONTHS_IN if each == interval.strip().lower()), None)
    if chosen is None:
        raise InvalidInput(f"{interval!r} is not an interval: write month or year.")
    account = with_database(
        config, lambda db: db.write(tenant_terms.set_interval, config, pubkey, chosen, admin=who)
    )
    if as_json:
        print_json(_data(config, account.tenant))
    else:
        print(f"They pay {tenant_terms.interval_in_words(account)}.")


@app.command()
def exempt(
    context: typer.Context,
    tenant: arguments.TenantArgument,
    wording: Annotated[str, typer.Argument(help='What their invoices say, such as "Reverse charge".')],
    admin: arguments.AdminOption = None,
    as_json: JsonOption = False,
) -> None:
    """Exempt a tenant from tax, from their next period."""
    from caravel_billing.base.keys import parse_pubkey
    from caravel_billing.operations import tax_exemptions

    pubkey, who, config = parse_pubkey(tenant), arguments.admin_identity(admin), configure(context)
    changed = with_database(config, lambda db: db.write(tax_exemptions.exempt, pubkey, wording, admin=who))
    if as_json:
        print_json(_data(config, changed))
    else:
        print(f"From their next period they pay no tax, and their invoices say: {changed.tax_exemption}")


@app.command()
def unexempt(
    context: typer.Context,
    tenant: arguments.TenantArgument,
    admin: arguments.AdminOption = None,
    as_json: JsonOption = False,
) -> None:
    """End a tenant's exemption from tax, from their next period."""
    from caravel_billing.base.keys import parse_pubkey
    from caravel_billing.operations import tax_exemptions

    pubkey, who, config = parse_pubkey(tenant), arguments.admin_identity(admin), configure(context)
    changed = with_database(config, lambda db: db.write(tax_exemptions.end_exemption, pubkey, admin=who))
    if as_json:
        print_json(_data(config, changed))
    else:
        print("From their next period they are taxed like everyone else.")


@app.command()
def grace(
    context: typer.Context,
    tenant: arguments.TenantArgument,
    until: Annotated[str, typer.Argument(help="Their last day, as 2027-03-01, in UTC.")],
    dry_run: arguments.DryRunOption = False,
    key: KeyOption = None,
    admin: arguments.AdminOption = None,
    as_json: JsonOption = False,
) -> None:
    """Serve a tenant who has not paid until the end of a day, lifting their suspension if need be."""
    from caravel_billing.base.keys import parse_pubkey
    from caravel_billing.operations.actions.grace import Grace

    action = Grace(parse_pubkey(tenant), arguments.start_of_day(until) + DAY - 1)
    says = run_action(configure(context), action, admin=admin, dry_run=dry_run, key=key)
    print_outcome(says, dry_run=dry_run, as_json=as_json)


@app.command()
def transfer(
    context: typer.Context,
    tenant: arguments.TenantArgument,
    to: Annotated[str, typer.Argument(help="Their new pubkey, as hex or npub.")],
    dry_run: arguments.DryRunOption = False,
    key: KeyOption = None,
    admin: arguments.AdminOption = None,
    as_json: JsonOption = False,
) -> None:
    """Move a tenant to a new key, with all that is theirs. The old key stops working."""
    from caravel_billing.base.keys import parse_pubkey
    from caravel_billing.operations.actions.transfer import Transfer

    action = Transfer(parse_pubkey(tenant), parse_pubkey(to))
    says = run_action(configure(context), action, admin=admin, dry_run=dry_run, key=key)
    print_outcome(says, dry_run=dry_run, as_json=as_json)


def _read(
    tx: "Tx", config: "Config", pubkey: str, pay_link: bool, as_json: bool
) -> tuple[Fields, list["TimelineEntry"]]:
    from caravel_billing.core.tenants.account import pay_url
    from caravel_billing.operations import standing, tenant_terms
    from caravel_billing.operations.period_statements import explain
    from caravel_billing.operations.timeline import read_timeline
    from caravel_billing.web.views import RelayView

    summary, currency = standing.read_summary(tx, config, pubkey), config.billing.currency
    account, why, ends_when, error = summary.account, summary.why, summary.ends_when, summary.work_error
    tenant, sums = account.tenant, {"owed": account.amount_owed, "balance": summary.balance}
    prices = tenant_terms.own_prices(tx, pubkey)
    fields: Fields
    if as_json:
        relays = [RelayView.model_validate(each).model_dump() for each in account.relays]
        explained = {"why": why, "ends_when": ends_when, "work_error": error}
        fields = {**_data(config, tenant), **explained, **sums, "relays": relays}
        fields["subscription_id"] = tenant.subscription_id
        fields["own_prices"] = [asdict(each) for each in prices]
        fields["periods"] = [asdict(each) for each in summary.periods]
    else:
        fields = {
            "Tenant": pubkey,
            "Standing": _standing(tenant),
            "Why": why,
            "Ends when": ends_when,
            "Grace until": format_time(tenant.grace_until or 0) if tenant.has_grace_at(tx.now) else None,
            "Earlier keys": tenant.earlier_keys,
            **{name.title(): format_amount(amount, currency) for name, amount in sums.items()},
            "Wallet": wallet_in_words(tenant),
            "Customer": tenant.stripe_customer_id,
            "Subscription": tenant.subscription_id,
            "Interval": tenant_terms.interval_in_words(account),
            "Trial": tenant_terms.trial_in_words(account, tx.now),
            "Tax exemption": tenant.tax_exemption,
            "Own prices": [
                f"{each.plan}: {tenant_terms.price_in_words(each.amount, currency)}, "
                f"for periods from {format_time(each.since)}"
                for each in prices
            ],
            "Relays": [
                f"{each.subdomain} ({each.id}): {each.plan}, {each.status}" for each in account.relays
            ],
            "Periods": [line for each in summary.periods for line in explain(each, currency)],
            "Billing fails": error,
        }
    if pay_link:
        fields["pay_url" if as_json else "Pay link"] = pay_url(config, tenant)
    return fields, read_timeline(tx, tenant, currency)


def _data(config: "Config", tenant: "Tenant") -> Fields:
    from caravel_billing.operations.standing import standing_of
    from caravel_billing.web.views import TenantView

    return TenantView.of(config, tenant).model_dump(exclude={"pay_url"}) | {"standing": standing_of(tenant)}


def _row(tenant: "Tenant") -> Fields:
    return {
        "tenant": tenant.pubkey,
        "joined": format_time(tenant.created_at),
        "standing": _standing(tenant),
        "wallet": wallet_in_words(tenant),
    }


def _standing(tenant: "Tenant") -> str:
    if tenant.suspended_at is not None:
        return f"suspended since {format_time(tenant.suspended_at)} ({tenant.suspension_cause})"
    return "good" if tenant.past_due_at is None else f"past due since {format_time(tenant.past_due_at)}"
