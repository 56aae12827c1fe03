"""What `init` asks. A flag and a typed answer get the same check, of form alone."""

import getpass
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from caravel_billing.base.errors import ConfigError, InvalidInput
from caravel_billing.base.money import SAT
from caravel_billing.config.environment import overridden_keys
from caravel_billing.config.loading import parse_config, put
from caravel_billing.config.sections import MODES
from caravel_billing.config.values import names_sats, parse_currency, unquoted


@dataclass(frozen=True)
class Question:
    key: str
    flag: str
    label: str
    explanation: str
    is_secret: bool = False


QUESTIONS = (
    Question(
        "server.public_url",
        "--public-url",
        "Public URL",
        "Where will tenants reach billing? Such as https://billing.example.com",
    ),
    Question(
        "server.admins", "--admin", "Your npub", "An admin may see and change every tenant, and gets alerts."
    ),
    Question(
        "gate.domain",
        "--gate-domain",
        "Relays' domain",
        "With relays.example.com, your proxy serves pizza.relays.example.com only while it is paid for.\n"
        "Leave it empty if a platform of your own suspends relays.",
    ),
    Question(
        "lightning.nwc_url",
        "--nwc-url",
        "Wallet URL",
        "Payments go to your wallet. Its nostr+walletconnect:// URL need not be allowed to spend.",
        is_secret=True,
    ),
    Question(
        "stripe.secret_key",
        "--stripe-key",
        "Stripe key",
        "A secret (sk_) or restricted (rk_) key from Stripe's Dashboard. Begin with a test key.",
        is_secret=True,
    ),
    Question(
        "stripe.webhook_secret",
        "--stripe-webhook-secret",
        "Signing secret",
        "Leave this empty, and `doctor --fix` makes Stripe's webhook endpoint. Or give your own whsec_.",
        is_secret=True,
    ),
)

_MODE_EXPLANATION = """How do you bill?
  subscription  monthly or yearly through Stripe, by Lightning or by card
  advance       at the start of each period, by Lightning alone
  arrears       after each month, by Lightning alone"""


@dataclass(frozen=True)
class Answers:
    mode: str
    currency: str
    values: dict[str, str]  # by key; what was left for later is absent


def gather_answers(
    mode: str | None, currency: str | None, flags: Mapping[str, str | None], *, may_ask: bool
) -> Answers:
    """`flags` are by key. All of them are checked before the first question."""
    values = {each.key: _from_flag(each, text) for each in QUESTIONS if (text := flags[each.key]) is not None}
    stripe_flag = next((each.flag for each in QUESTIONS if _is_stripes(each) and values.get(each.key)), None)
    if mode is None and (stripe_flag or not may_ask):
        mode = "subscription"
    if mode and stripe_flag and not MODES[mode].uses_stripe:
        raise InvalidInput(f"{stripe_flag} has no use with --mode {mode}, which does without Stripe.")
    if currency is not None:
        currency = _checked_currency(currency, mode)
    if may_ask:
        print("Enter takes the [default], or leaves an answer for later. Ctrl-C stops, and writes nothing.")
    if mode is None:
        default = "advance" if currency == SAT else "subscription"
        mode = _ask(_MODE_EXPLANATION, "Mode", partial(_checked_mode, currency=currency), default=default)
    uses_stripe = MODES[mode].uses_stripe
    if currency is None and may_ask:
        explanation = "In which currency are your prices? Such as usd or eur" + (
            "." if uses_stripe else ", or sat."
        )
        currency = _ask(explanation, "Currency", partial(_typed_currency, mode=mode), default="usd")
    for each in QUESTIONS if may_ask else ():
        if each.key not in values.keys() | overridden_keys() and (uses_stripe or not _is_stripes(each)):
            values[each.key] = _ask(
                each.explanation, each.label, partial(_checked, each.key), is_secret=each.is_secret
            )
    return Answers(mode, currency or "usd", {key: value for key, value in values.items() if value})


def _is_stripes(question: Question) -> bool:
    return question.key.startswith("stripe.")


def _ask(
    explanation: str, label: str, check: Callable[[str], str], *, default: str = "", is_secret: bool = False
) -> str:
    print(f"\n{explanation}")
    prompt = label + (f" [{default}]" if default else "") + (" (not shown): " if is_secret else ": ")
    while True:
        try:
            return check((getpass.getpass(prompt) if is_secret else input(prompt)).strip() or default)
        except UnicodeError:
            print("That is not readable text: try again.")
        except InvalidInput as error:
            print(error)


def _from_flag(question: Question, text: str) -> str:
    try:
        if question.is_secret and text.startswith("@"):
            text = Path(text[1:]).read_text(encoding="utf-8-sig", errors="replace")
        return _checked(question.key, text)
    except OSError as error:
        raise InvalidInput(f"{question.flag}: that file cannot be read: {error.strerror}.") from None
    except InvalidInput as error:
        raise InvalidInput(f"{question.flag}: {error}") from None


def _checked(key: str, typed: str) -> str:
    """By the rules that `run` applies to that key. An empty answer is one left for later."""
    text = str(unquoted(typed))
    if not text.isprintable():
        raise InvalidInput("That holds a control character: give it again, on one line.")
    raw: dict[str, Any] = {"environment": "development"}  # so that a test key will do
    put(raw, key.split("."), text)
    try:
        parse_config(raw)
    except ConfigError as error:
        if text and (problem := next((line for line in error.problems if line.startswith(key)), None)):
            raise InvalidInput(re.sub(rf"^{re.escape(key)}\S*", "That", problem)) from None
    return text


def _checked_mode(text: str, currency: str | None) -> str:
    mode = text.lower()
    if mode not in MODES:
        raise InvalidInput(f"Type one of {', '.join(MODES)}.")
    if currency == SAT and MODES[mode].uses_stripe:
        raise InvalidInput("Stripe cannot charge sats: type advance or arrears.")
    return mode


def _typed_currency(text: str, mode: str) -> str:
    if names_sats(text) and MODES[mode].uses_stripe:
        raise InvalidInput("Stripe cannot charge sats: type another, or start again in another mode.")
    try:
        return parse_currency(text)
    except InvalidInput as error:
        raise InvalidInput(f"That {error}.") from None


def _checked_currency(text: str, mode: str | None) -> str:
    try:
        currency = parse_currency(text.strip())
    except InvalidInput as error:
        raise InvalidInput(f"--currency {error}.") from None
    if currency == SAT and mode and MODES[mode].uses_stripe:
        raise InvalidInput(
            "Subscriptions are billed through Stripe, which cannot charge sats: "
            "add --mode advance or --mode arrears."
        )
    return currency
