"""The configuration that points a daemon at the stand-ins. The environment has no say in it."""

import base64
import copy
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from caravel_billing.base import keys
from caravel_billing.config import Config, parse_config
from caravel_billing.gateways.rates import SOURCES
from caravel_billing.sandbox.directory import DATABASE
from caravel_billing.sandbox.loopback import HOST
from caravel_billing.sandbox.overrides import apply_overrides
from caravel_billing.sandbox.stand_ins import PAY_TIMEOUT_SECONDS, StandIns


def raw_config(
    stand_ins: StandIns, directory: Path, overrides: Mapping[str, object], *, platform: str, admin: str
) -> dict[str, Any]:
    """Laid out as in the file. `platform` and `admin` are pubkeys."""
    relay_url = stand_ins.relay_url
    raw: dict[str, Any] = {
        "environment": "development",
        "server": {"host": HOST, "port": stand_ins.api_port, "admins": [admin], "requests_per_minute": 0},
        "database": {
            "url": f"sqlite:///{DATABASE}",
            "encryption_keys": [base64.b64encode(secrets.token_bytes(32)).decode()],
        },
        "stripe": {
            "api_base": stand_ins.stripe.base_url,
            # Calls are paced on wall time, and a month of them has to fit into seconds.
            "requests_per_second": 10_000,
        },
        "lightning": {
            "nwc_url": stand_ins.operator_nwc_url,
            "pay_timeout": f"{PAY_TIMEOUT_SECONDS}s",
            "rate_refresh": "0s",
            "rate_source_urls": {name: f"{stand_ins.prices_url}/{name}" for name in SOURCES},
        },
        "nostr": {
            "robot_secret": keys.new_secret(),
            "outbox_relays": [relay_url],
            "indexer_relays": [relay_url],
            "messaging_relays": [relay_url],
            "allow_private_relays": True,
        },
        "pages": {"ordering": True},
        "stream": {"relays": [relay_url], "platform_pubkeys": [platform]},
    }
    return _completed(raw, stand_ins, directory, overrides)


def changed(
    raw: dict[str, Any], stand_ins: StandIns, directory: Path, overrides: Mapping[str, object]
) -> dict[str, Any]:
    """A copy of what `raw_config` gave, with its secrets kept and `overrides` on top."""
    raw = copy.deepcopy(raw)
    if raw["server"]["public_url"] == api_url(parse_config(raw)):
        del raw["server"]["public_url"]  # it was derived, and follows a new port
    return _completed(raw, stand_ins, directory, overrides)


def _completed(
    raw: dict[str, Any], stand_ins: StandIns, directory: Path, overrides: Mapping[str, object]
) -> dict[str, Any]:
    raw["stripe"].setdefault("secret_key", stand_ins.stripe_secret_key)
    raw["stripe"].setdefault("webhook_secret", stand_ins.stripe_webhook_secret)
    apply_overrides(raw, overrides)
    config = parse_config(raw)
    if not config.mode.uses_stripe:  # the stand-in's address stays, so that a stray call would be seen there
        del raw["stripe"]["secret_key"], raw["stripe"]["webhook_secret"]
    raw["server"].setdefault("public_url", api_url(config))
    if config.database.sqlite_path:
        raw["database"]["url"] = f"sqlite:///{directory.resolve() / config.database.sqlite_path}"
    return raw


def api_url(config: Config) -> str:
    """Where the daemon listens, whatever its `public_url` says."""
    host = {"0.0.0.0": HOST, "::": "::1"}.get(config.server.host, config.server.host)
    return f"http://[{host}]:{config.server.port}" if ":" in host else f"http://{host}:{config.server.port}"
