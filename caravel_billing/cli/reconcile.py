"""`reconcile`: the sweep, on demand."""

from typing import TYPE_CHECKING, Annotated

import typer

from caravel_billing.cli.output import JsonOption, print_rows
from caravel_billing.cli.starting import configure, run_async

if TYPE_CHECKING:
    from caravel_billing.config import Config


def reconcile(
    context: typer.Context,
    tenant: Annotated[str | None, typer.Argument(help="One tenant's pubkey, as hex or npub.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Go on even if many would be cancelled.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Bring Stripe into line with the relays, now."""
    from caravel_billing.keys import parse_pubkey

    pubkey = None if tenant is None else parse_pubkey(tenant)
    changes = run_async(_reconcile, configure(context), pubkey, dry_run, force)
    rows = [{"tenant": key, "changes": lines} for key, lines in changes.items() if lines]
    print_rows(rows, as_json=as_json, if_none="Nothing differs.")


async def _reconcile(
    config: "Config", tenant: str | None, dry_run: bool, force: bool
) -> dict[str, list[str]]:
    from caravel_billing.clock import Clock
    from caravel_billing.daemon import Daemon
    from caravel_billing.wiring import open_parts

    async with open_parts(config, Clock()) as parts:
        return await Daemon(parts).reconcile(tenant, dry_run=dry_run, force=force)
