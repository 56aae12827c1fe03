"""The installation's tax as Stripe's own tax rate object, so that Stripe works out the same total."""

from dataclasses import replace

from caravel_billing.base.clock import DAY
from caravel_billing.base.tax_rate import LineTax, TaxRate
from caravel_billing.core.services import Services
from caravel_billing.core.tenants.notify import alert_admins
from caravel_billing.gateways.invoice_backend import Line, RemoteInvoice
from caravel_billing.gateways.stripe.calls import KeyLacksRight
from caravel_billing.store.transaction import Tx
from caravel_billing.store.work_records import Setting
from caravel_billing.work import intents

_KNOWN = "stripe_tax_rate:"  # and its id; the setting that holds the terms of a rate of ours


async def rate_ids(services: Services, rate: TaxRate | None) -> list[str]:
    """Made if Stripe lacks it. Empty without a rate, and if the key may not: collecting goes on untaxed."""
    if rate is None:
        return []
    rates, purpose = services.stripe.tax_rates, f"tax:{rate.key}"
    try:
        async with services.locks.hold(purpose):
            rate_id = await rates.find(rate) or await intents.create_once(
                services.db, purpose, {"rate_key": rate.key}, rates.create
            )
            await services.db.write(_remember, purpose, rate_id, rate)
    except KeyLacksRight as error:
        text = (
            f"Billing goes on, but Stripe's invoices can lack your {rate.name} of {rate.percent}%. "
            f"Let the key write Tax Rates in Stripe's Dashboard. {error}"
        )
        occasion = f"tax_rates:{services.clock.now() // (30 * DAY)}"
        await services.db.write(alert_admins, services.config, occasion, text)
        return []
    return [rate_id]


async def with_rate_id(services: Services, line: Line) -> Line:
    """Looked up afresh, since the one that its period bore may have been archived."""
    return replace(line, tax_rates=await rate_ids(services, line.own_rate) or line.tax_rates)


def with_rates_named(tx: Tx, remote: RemoteInvoice) -> RemoteInvoice:
    """An invoice spells out only its default rates. Of a line's own, Stripe gives just the id."""

    def named(tax: LineTax) -> LineTax:
        key = tx.setting(f"{_KNOWN}{tax['rate_id']}") if tax["percent"] is None else None
        return TaxRate.from_key(key).line_tax(tax["amount"], tax["rate_id"]) if key else tax

    lines = (
        replace(line, taxes=list(map(named, line.taxes))) if line.taxes else line for line in remote.lines
    )
    return replace(remote, lines=tuple(lines))


def _remember(tx: Tx, purpose: str, rate_id: str, rate: TaxRate) -> None:
    intents.forget(tx, purpose)
    tx.add_new(Setting(_KNOWN + rate_id, rate.key))
