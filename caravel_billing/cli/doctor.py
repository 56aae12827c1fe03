"""`doctor`: what would stop the daemon from billing."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from typing import Annotated

import typer

from caravel_billing.cli import exits
from caravel_billing.cli.output import JsonOption, print_json, print_table
from caravel_billing.cli.starting import configure, run_async
from caravel_billing.doctor.finding import CONFIG, Finding
from caravel_billing.errors import ConfigError, InvalidInput


def doctor(
    context: typer.Context,
    offline: Annotated[bool, typer.Option("--offline", help="Check the configuration alone.")] = False,
    fix: Annotated[bool, typer.Option("--fix", help="Make or complete Stripe's webhook endpoint.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Try the database, Stripe, the wallet, rates, nostr relays and the clock."""
    if offline and fix:
        raise InvalidInput("--fix has to reach Stripe: leave out --offline.")
    config = configure(context, needs_webhook_secret=offline)

    from caravel_billing.config.loading import config_path
    from caravel_billing.doctor.configuration import check_configuration

    file = config_path(context.obj)
    findings = list(check_configuration(config, file))
    if not offline:
        from caravel_billing.doctor.diagnosis import diagnose

        findings += run_async(partial(diagnose, config, file, fix=fix))
    if as_json:
        print_json([asdict(finding) for finding in findings])
    else:
        _print(findings)
    failures = [finding for finding in findings if finding.status == "failed"]
    if unfit := [finding.detail for finding in failures if finding.check == CONFIG]:
        raise ConfigError(unfit)
    if failures:
        raise typer.Exit(exits.FAILURE)


def _print(findings: Sequence[Finding]) -> None:
    print_table(
        [
            {
                "check": each.check,
                "status": "FAILED" if each.status == "failed" else each.status,
                "detail": [each.detail, f"-> {each.cure}"] if each.cure else each.detail,
            }
            for each in findings
        ]
    )
    counts = Counter(finding.status for finding in findings)
    print(f"\nFailures: {counts['failed']}. Warnings: {counts['warning']}.")
