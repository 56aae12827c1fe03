"""The console's form for each action: what it asks, and the action that the answers make."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal

from caravel_billing.base.clock import DAY
from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.keys import parse_pubkey
from caravel_billing.base.money import parse_amount
from caravel_billing.config import Config
from caravel_billing.operations.actions import collecting, relays, terms
from caravel_billing.operations.actions.action import Action
from caravel_billing.operations.actions.bans import Ban, Unban
from caravel_billing.operations.actions.debts import CorrectBalance, Forgive, LiftDispute
from caravel_billing.operations.actions.grace import Grace
from caravel_billing.operations.actions.names import ReleaseName
from caravel_billing.operations.actions.refund import Refund
from caravel_billing.operations.actions.transfer import Transfer
from caravel_billing.store.credit_records import Coupon
from caravel_billing.store.name_records import HostName
from caravel_billing.store.records import Invoice, Quote, Relay, Tenant
from caravel_billing.store.usage_records import SeenReport, Statement

MAX_ANSWER_CHARS = 500
DESTINATIONS = {
    "balance": "Their balance",
    "card": "The card that paid",
    "outside": "Sent by you, such as sats from your wallet",
}


@dataclass(frozen=True)
class Field:
    name: str
    label: str
    kind: Literal["text", "amount", "change", "count", "day", "pubkey", "choice"] = "text"
    hint: str = ""
    options: Callable[[Config], Mapping[str, str]] = field(default=lambda _: {})
    is_optional: bool = False

    def parse(self, text: str, config: Config) -> Any:
        if len(text := text.strip()) > MAX_ANSWER_CHARS:
            raise InvalidInput(f"{self.label} is over the limit of {MAX_ANSWER_CHARS} characters.")
        if not text and not self.is_optional:
            raise InvalidInput(f"{self.label} is empty: fill it in.")
        match self.kind:
            case "amount":
                return parse_amount(text, config.billing.currency) if text else None
            case "change":
                size = parse_amount(text.lstrip("+-\N{MINUS SIGN}"), config.billing.currency)
                return -size if text.startswith(("-", "\N{MINUS SIGN}")) else size
            case "count" if text.isascii() and text.isdecimal():
                return int(text)
            case "day":
                return _end_of_day(text)
            case "pubkey":
                return parse_pubkey(text)
            case "choice" if text in self.options(config):
                return text
            case "text":
                return text
        raise InvalidInput(f"{self.label} must be {'a whole number' if self.kind == 'count' else 'chosen'}.")


@dataclass(frozen=True)
class ActionForm:
    label: str
    subject: type | None  # the record whose key it acts on
    build: Callable[..., Action]  # from the subject, and then each field's value
    fields: tuple[Field, ...] = ()

    def action(self, subject: str, answers: Mapping[str, str], config: Config) -> Action:
        return self.build(subject, *(each.parse(answers.get(each.name, ""), config) for each in self.fields))


def _end_of_day(text: str) -> int:
    try:
        return int(datetime.strptime(text, "%Y-%m-%d").replace(tzinfo=UTC).timestamp()) + DAY
    except ValueError:
        raise InvalidInput("That is not a date: write it like 2027-03-01.") from None


_AMOUNT, _REASON = Field("amount", "Amount", "amount"), Field("reason", "Reason")
_NAME = Field("subdomain", "Name", hint="A subdomain, or a whole host name.")
_PLAN = Field("plan", "Plan", "choice", options=lambda config: {each.id: each.name for each in config.plans})
_PRICED = Field(
    "plan",
    "Plan",
    "choice",
    options=lambda config: {x.id: x.name for x in config.products.values() if x.amount},
)
_NEW_RELAY = (Field("tenant", "Tenant", "pubkey", "Their npub. They need not be a tenant yet."), _NAME, _PLAN)

FORMS = {
    "grace": ActionForm(
        "Give grace", Tenant, Grace, (Field("until", "Until", "day", "To the end of that day, in UTC."),)
    ),
    "forgive": ActionForm("Forgive the debt", Tenant, Forgive, (_REASON,)),
    "lift-dispute": ActionForm("Lift the suspension", Tenant, LiftDispute, (_REASON,)),
    "resume": ActionForm("Resume", Tenant, terms.Resume),
    "gift": ActionForm("Give credit", Tenant, terms.Gift, (_AMOUNT, _REASON)),
    "coupon": ActionForm(
        "Give a coupon",
        Tenant,
        terms.GiveCoupon,
        (
            _AMOUNT,
            Field("periods", "Billing periods", "count"),
            Field("description", "Name", is_optional=True),
        ),
    ),
    "correct-balance": ActionForm(
        "Correct the balance",
        Tenant,
        CorrectBalance,
        (Field("amount", "Change", "change", "With a minus to lower it."), _REASON),
    ),
    "revoke-coupon": ActionForm("Revoke", Coupon, terms.RevokeCoupon),
    "price": ActionForm(
        "Set their price",
        Tenant,
        terms.SetPrice,
        (
            _PRICED,
            Field("amount", "A month", "amount", "Leave it empty for the listed price.", is_optional=True),
        ),
    ),
    "interval": ActionForm(
        "Set their interval",
        Tenant,
        terms.SetInterval,
        (Field("interval", "Interval", "choice", options=lambda _: {"month": "Monthly", "year": "Yearly"}),),
    ),
    "exemption": ActionForm(
        "Exempt from tax",
        Tenant,
        terms.SetExemption,
        (Field("wording", "Wording", hint="Their invoices bear it. Empty ends it.", is_optional=True),),
    ),
    "transfer": ActionForm("Transfer to a new key", Tenant, Transfer, (Field("to", "New npub", "pubkey"),)),
    "lock-out": ActionForm("Replace links and sign out", Tenant, terms.LockOut),
    "reconcile": ActionForm("Try again now", Tenant, collecting.Reconcile),
    "add-relay": ActionForm("Add a relay", Tenant, relays.AddRelay, (_NAME, _PLAN)),
    "new-relay": ActionForm("Add a relay", None, lambda _, *answers: relays.AddRelay(*answers), _NEW_RELAY),
    "plan": ActionForm("Change plan", Relay, relays.SetPlan, (_PLAN,)),
    "rename": ActionForm("Rename", Relay, relays.Rename, (_NAME,)),
    "off": ActionForm("Switch off", Relay, lambda relay: relays.Switch(relay, on=False)),
    "on": ActionForm("Switch on", Relay, lambda relay: relays.Switch(relay, on=True)),
    "ban": ActionForm("Ban", Relay, Ban, (_REASON,)),
    "unban": ActionForm("Unban", Relay, Unban),
    "release-name": ActionForm("Release the name", HostName, ReleaseName),
    "refund": ActionForm(
        "Refund",
        Invoice,
        Refund,
        (_AMOUNT, Field("to", "To", "choice", options=lambda _: DESTINATIONS), _REASON),
    ),
    "retry": ActionForm("Collect now", Invoice, lambda id: collecting.OnInvoice("retry", id)),
    "void": ActionForm("Void", Invoice, lambda *given: collecting.OnInvoice("void", *given), (_REASON,)),
    "settle": ActionForm(
        "Mark as paid",
        Invoice,
        lambda *given: collecting.OnInvoice("settle", *given),
        (Field("reason", "How it was paid"),),
    ),
    "book": ActionForm("It arrived", Quote, lambda hash: collecting.OnQuote("book", hash)),
    "dismiss": ActionForm("It did not arrive", Quote, lambda hash: collecting.OnQuote("dismiss", hash)),
    "reverse": ActionForm("It never arrived", Quote, lambda hash: collecting.OnQuote("reverse", hash)),
    "bill-statement": ActionForm("Bill it", Statement, lambda id: collecting.OnStatement("release", id)),
    "cancel-statement": ActionForm("Forgive it", Statement, lambda id: collecting.OnStatement("cancel", id)),
    "withdraw": ActionForm("Withdraw the report", SeenReport, collecting.WithdrawReport),
    "resend": ActionForm("Try it now", None, collecting.RetryEndpoint),
}
