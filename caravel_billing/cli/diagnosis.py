"""The checks of `doctor` that look beyond the configuration file."""

import os
from dataclasses import dataclass
from pathlib import Path

from caravel_billing.clock import Clock
from caravel_billing.config import Config
from caravel_billing.errors import Unavailable
from caravel_billing.keys import pubkey_of
from caravel_billing.notices.templating import Templates
from caravel_billing.store.opening import open_database
from caravel_billing.tenants.fitness import check_fitness


@dataclass(frozen=True)
class Finding:
    check: str
    ok: bool
    detail: str


def describe_config(config: Config) -> Finding:
    Templates(config)
    plans = ", ".join(config.plans_by_id)
    robot = pubkey_of(config.nostr.robot_secret.get_secret_value())
    return Finding(
        "config", True, f"{config.environment}; plans {plans}; in {config.billing.currency}; robot {robot}"
    )


async def diagnose(config: Config) -> list[Finding]:
    """Raises `ConfigError` where `run` would."""
    return [_database_to_be(config.database.sqlite_path) or await _database(config)]


def _database_to_be(path: Path | None) -> Finding | None:
    """Made here, the file would belong to whoever ran the doctor and not to the daemon's user."""
    if path is None or os.path.exists(path):
        return None
    if os.access(path.parent, os.W_OK | os.X_OK):
        return Finding("database", True, f"{path} will be made at the first start")
    return Finding("database", False, f"{path.parent} is missing or not writable: change database.url")


async def _database(config: Config) -> Finding:
    try:
        async with open_database(config.database.url.get_secret_value(), Clock()) as db:
            await db.read(check_fitness, config)
    except Unavailable as error:
        return Finding("database", False, str(error))
    name = config.database.sqlite_path or "PostgreSQL"
    return Finding("database", True, f"{name} is up to date, and every relay's plan exists")
