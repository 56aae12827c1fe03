"""`audit`: checks the guarantees on this installation."""

import os
from dataclasses import asdict
from typing import TYPE_CHECKING

import typer

from caravel_billing.cli.exits import FAILURE
from caravel_billing.cli.output import JsonOption, print_rows, showing_progress
from caravel_billing.cli.starting import configure, run_async
from caravel_billing.errors import NotFound

if TYPE_CHECKING:
    from caravel_billing.audit import Breach
    from caravel_billing.config import Config


def audit(context: typer.Context, as_json: JsonOption = False) -> None:
    """Check the books against Stripe and the wallet, changing nothing."""
    config = configure(context)
    path = config.database.sqlite_path
    if path and not os.path.exists(path):  # opening it would make it
        raise NotFound(f"There is no database at {path}: check database.url.")
    with showing_progress():
        breaches = run_async(_audit, config)
    print_rows([asdict(each) for each in breaches], as_json=as_json, if_none="Everything holds.")
    if breaches:
        raise typer.Exit(FAILURE)


async def _audit(config: "Config") -> list["Breach"]:
    from caravel_billing.audit import audit
    from caravel_billing.clock import Clock
    from caravel_billing.wiring import open_parts

    async with open_parts(config, Clock(), only_looking=True) as parts:
        return await audit(parts)
