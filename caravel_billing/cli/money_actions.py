"""`invoices refund`, `tenants forgive`, `tenants lift-dispute` and `credit correct`."""

from typing import Annotated, Literal

import typer

from caravel_billing.base.money import parse_amount
from caravel_billing.cli import arguments
from caravel_billing.cli.acting import KeyOption, print_outcome, run_action
from caravel_billing.cli.bootstrap import configure, with_database
from caravel_billing.cli.invoices import InvoiceArgument
from caravel_billing.cli.output import JsonOption

ShownReason = Annotated[str, typer.Option(metavar="TEXT", help="Why. The tenant can read it.")]
LoggedReason = Annotated[str, typer.Option(metavar="TEXT", help="Why, for the security log.")]


def refund(
    context: typer.Context,
    invoice: InvoiceArgument,
    amount: arguments.AmountArgument,
    to: Annotated[
        Literal["balance", "card", "outside"],
        typer.Option(help="Where it goes. With `outside` you send the money yourself."),
    ],
    reason: ShownReason,
    dry_run: arguments.DryRunOption = False,
    key: KeyOption = None,
    admin: arguments.AdminOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give back all or part of a paid invoice."""
    from caravel_billing.core.invoices.documents.reading import invoice_id_of
    from caravel_billing.operations.actions.refund import Refund

    config = configure(context)
    given = parse_amount(amount, config.billing.currency)
    action = Refund(with_database(config, lambda db: db.read(invoice_id_of, invoice)), given, to, reason)
    says = run_action(config, action, admin=admin, dry_run=dry_run, key=key)
    print_outcome(says, dry_run=dry_run, as_json=as_json)


def forgive(
    context: typer.Context,
    tenant: arguments.TenantArgument,
    reason: LoggedReason,
    dry_run: arguments.DryRunOption = False,
    key: KeyOption = None,
    admin: arguments.AdminOption = None,
    as_json: JsonOption = False,
) -> None:
    """Forgive all that a tenant owes, and restore them."""
    from caravel_billing.base.keys import parse_pubkey
    from caravel_billing.operations.actions.debts import Forgive

    action = Forgive(parse_pubkey(tenant), reason)
    says = run_action(configure(context), action, admin=admin, dry_run=dry_run, key=key)
    print_outcome(says, dry_run=dry_run, as_json=as_json)


def lift_dispute(
    context: typer.Context,
    tenant: arguments.TenantArgument,
    reason: LoggedReason,
    dry_run: arguments.DryRunOption = False,
    key: KeyOption = None,
    admin: arguments.AdminOption = None,
    as_json: JsonOption = False,
) -> None:
    """End a suspension for a disputed payment."""
    from caravel_billing.base.keys import parse_pubkey
    from caravel_billing.operations.actions.debts import LiftDispute

    action = LiftDispute(parse_pubkey(tenant), reason)
    says = run_action(configure(context), action, admin=admin, dry_run=dry_run, key=key)
    print_outcome(says, dry_run=dry_run, as_json=as_json)


def correct(
    context: typer.Context,
    tenant: arguments.TenantArgument,
    amount: Annotated[str, typer.Argument(help="Such as 5 to add, or -5 to take away.")],
    reason: ShownReason,
    dry_run: arguments.DryRunOption = False,
    key: KeyOption = None,
    admin: arguments.AdminOption = None,
    as_json: JsonOption = False,
) -> None:
    """Correct a tenant's balance, up or down, by a new entry."""
    from caravel_billing.base.keys import parse_pubkey
    from caravel_billing.operations.actions.debts import CorrectBalance

    config, text = configure(context), amount.strip()
    sign = -1 if text.startswith("-") else 1
    size = parse_amount(text[1:] if text.startswith(("-", "+")) else text, config.billing.currency)
    action = CorrectBalance(parse_pubkey(tenant), sign * size, reason)
    says = run_action(config, action, admin=admin, dry_run=dry_run, key=key)
    print_outcome(says, dry_run=dry_run, as_json=as_json)
