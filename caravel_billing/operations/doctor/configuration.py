"""What can be said of a configuration that loads, without calling anyone."""

import stat
from collections.abc import Iterator
from pathlib import Path

from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.keys import pubkey_of
from caravel_billing.config import Config
from caravel_billing.config.logo import logo_url
from caravel_billing.core.notices.templating import Templates
from caravel_billing.core.usage.price import checked_price
from caravel_billing.operations.doctor.amounts import check_amounts
from caravel_billing.operations.doctor.finding import CONFIG, Finding


def check_configuration(config: Config, file: Path) -> Iterator[Finding]:
    Templates(config)
    logo_url(config)
    plans = ", ".join(plan.id + ("" if plan.public else " (private)") for plan in config.plans)
    robot = pubkey_of(config.nostr.robot_secret.get_secret_value())
    yield Finding(
        CONFIG, "ok", f"{config.environment}; plans {plans}; in {config.billing.currency}; robot {robot}"
    )
    if file.stat().st_mode & stat.S_IROTH:
        yield Finding(CONFIG, "warning", "every user may read the file", f"chmod 600 {file}")
    if not config.server.admins:
        yield Finding(CONFIG, "warning", "no one would get alerts", "add your npub to server.admins")
    if not config.nostr.messaging_relays:
        yield Finding(CONFIG, "warning", "the robot can answer no DM", "list some nostr.messaging_relays")
    yield from check_amounts(config)
    if config.hourly_meter and config.hourly_meter.price:
        try:
            checked_price(config, config.hourly_meter.price, "config")
        except InvalidInput as error:
            cure = f'correct the price of the meter "{config.hourly_meter.id}", which is being passed over'
            yield Finding("storage price", "failed", str(error), cure)
