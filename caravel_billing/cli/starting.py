"""What commands do before their own work: read the configuration, set up the log, start the event loop."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar, TypeVarTuple

import typer

if TYPE_CHECKING:
    from caravel_billing.config import Config

T = TypeVar("T")
Args = TypeVarTuple("Args")


def configure(context: typer.Context, log_level: str = "warning") -> "Config":
    """Loads the file that `--config` names, and keeps its secrets out of the log."""
    from caravel_billing.config import load_config
    from caravel_billing.logs import configure_logging

    config = load_config(context.obj)
    configure_logging(log_level, secrets=config.reveal_secrets())
    return config


def run_async(work: Callable[[*Args], Awaitable[T]], *args: *Args) -> T:
    import anyio

    return anyio.run(work, *args, backend_options={"use_uvloop": True})
