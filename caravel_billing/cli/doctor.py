"""`doctor`: what would stop the daemon from billing."""

from dataclasses import asdict
from typing import Annotated

import typer

from caravel_billing.cli import exits
from caravel_billing.cli.output import JsonOption, print_rows
from caravel_billing.cli.starting import configure, run_async


def doctor(
    context: typer.Context,
    offline: Annotated[bool, typer.Option("--offline", help="Check the configuration alone.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Check the configuration and the database."""
    config = configure(context)

    from caravel_billing.cli.diagnosis import describe_config, diagnose

    findings = [describe_config(config), *([] if offline else run_async(diagnose, config))]
    print_rows([asdict(finding) for finding in findings], as_json=as_json)
    if not all(finding.ok for finding in findings):
        raise typer.Exit(exits.FAILURE)
