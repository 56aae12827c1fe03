"""The file that `init` writes: the example configuration, with fresh keys and the operator's answers."""

import base64
import re
import secrets
from collections.abc import Mapping
from importlib.resources import files

import tomlkit
from pydantic import SecretStr

from caravel_billing.base.money import SAT, default_amount, format_amount
from caravel_billing.config.loading import UNIT_DATABASE_URL
from caravel_billing.config.sections import Stripe
from caravel_billing.config.values import listed


def initial_config(
    robot_secret: str, *, mode: str, currency: str, values: Mapping[str, str], for_unit: bool
) -> str:
    """`values` are by dotted key, and each of those keys is in the example."""
    encryption_key = base64.urlsafe_b64encode(secrets.token_bytes(32)).decode()
    example = files(__package__).joinpath("example.toml").read_text(encoding="utf-8")
    if mode != "subscription":
        example = example.replace('# mode = "subscription"\n# payment_first = false', f'mode = "{mode}"')
        example = re.sub(r"(?m)^\[stripe\]\n(.+\n)+\n|^# A plan without a stripe_price_id.*\n", "", example)
    if currency != "usd":
        example = _in_currency(example, currency)
    if for_unit:
        example = example.replace('url = "sqlite:///caravel-billing.db"', f'url = "{UNIT_DATABASE_URL}"')
    document = tomlkit.parse(example)
    fresh = {"nostr.robot_secret": robot_secret, "database.encryption_keys": encryption_key}
    for key, value in {**values, **fresh}.items():
        section, name = key.split(".")
        document[section][name] = listed(value) if isinstance(document[section][name], list) else value
    if has_test_key(values):
        document["environment"] = "development"
    return document.as_string()


def has_test_key(values: Mapping[str, str]) -> bool:
    return Stripe.model_construct(secret_key=SecretStr(values.get("stripe.secret_key", ""))).is_test_mode


def _in_currency(example: str, currency: str) -> str:
    basic = default_amount(500, currency)
    example = example.replace('# currency = "usd"', f'currency = "{currency}"')
    example = example.replace("500 is $5.00", f"{basic} is {format_amount(basic, currency)}")
    example = re.sub(
        r"(?m)^((?:# yearly_)?amount = )([0-9]+)",
        lambda found: f"{found[1]}{default_amount(int(found[2]), currency)}",
        example,
    )
    if currency != SAT:
        return example.replace("$10.00", f"10.00 {currency.upper()}")
    example = re.sub(r"(?m)^# (min_)?rate_sources = .*\n", "", example)
    return example.replace("$10.00", "10,000 sats").replace('price = "10.00"', 'price = "10000"')
