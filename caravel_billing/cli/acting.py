"""Runs an admin's action from a command: it says what it will do, and then does it."""

from typing import TYPE_CHECKING, Annotated

import typer

from caravel_billing.cli.arguments import admin_identity
from caravel_billing.cli.bootstrap import with_database, with_idle_daemon
from caravel_billing.cli.output import print_json

if TYPE_CHECKING:
    from caravel_billing.config import Config
    from caravel_billing.operations.actions.action import Action
    from caravel_billing.store.transaction import Tx

KeyOption = Annotated[
    str | None, typer.Option(metavar="TEXT", help="Running it again with the same key does nothing more.")
]


def run_action(
    config: "Config", action: "Action", *, admin: str | None, dry_run: bool, key: str | None = None
) -> str:
    """Gives what it did, or in a dry run would do."""
    from caravel_billing.operations.actions.action import Actor, StoredAction

    actor = Actor(admin_identity(admin), key)

    def describe(tx: "Tx") -> str | None:
        return None if action.is_done(tx, actor) else action.describe(tx, config)

    if (says := with_database(config, lambda db: db.read(describe))) is None:
        return "That was done already, under the same key."
    if isinstance(action, StoredAction) and not dry_run:
        with_database(config, lambda db: db.write(action.store_once, config, actor))
    elif not dry_run:
        with_idle_daemon(config, lambda daemon: action.perform(daemon.services, daemon.worker, actor))
    return says


def print_outcome(says: str, *, dry_run: bool, as_json: bool) -> None:
    if as_json:
        print_json({"description": says, "done": not dry_run})
    else:
        print(says, "Nothing was changed, as this is a dry run." if dry_run else "Done.", sep="\n")
