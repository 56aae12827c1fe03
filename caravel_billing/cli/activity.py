"""`activity`: the feed, for scripts."""

from pathlib import Path
from typing import Annotated

import typer

from caravel_billing.cli.bootstrap import configure_with_existing_database

app = typer.Typer(no_args_is_help=True, help="Follow what happens, or run a command for each activity.")


@app.command()
def follow(
    context: typer.Context,
    cursor: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keeps the place here, and goes on from it.")
    ] = None,
    command: Annotated[
        str | None,
        typer.Option("--exec", metavar="COMMAND", help="Run this for each, with the JSON on standard input."),
    ] = None,
    after: Annotated[
        str, typer.Option(metavar="ID", help="Where to start while there is no cursor: an id, or `now`.")
    ] = "0",
    timeout: Annotated[
        int, typer.Option(metavar="SECONDS", min=1, max=10**6, help="A command that takes longer has failed.")
    ] = 300,
    _as_json: Annotated[bool, typer.Option("--json", help="The output is JSON with or without it.")] = False,
) -> None:
    """Print each activity as a line of JSON, oldest first, and go on as things happen."""
    from caravel_billing.cli import following
    from caravel_billing.config.loading import config_path

    with following.ending_quietly():
        start = following.parse_start(after)
        config = configure_with_existing_database(context)
        if command is None:
            following.follow(config, following.Printer(), cursor, start)
        else:
            runner = following.Runner(command, timeout, config_path(context.obj))
            following.follow(config, runner, cursor, start)
