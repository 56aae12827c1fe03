"""Stripe's tax rate objects: finding and making the installation's, and putting them on things."""

from __future__ import annotations

from typing import TYPE_CHECKING

from caravel_billing.base.tax_rate import TaxRate
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.gateways.stripe import parsing
from caravel_billing.gateways.stripe.calls import StripeCalls

if TYPE_CHECKING:
    from collections.abc import Sequence

    from stripe import params as p


class StripeTaxRates:
    def __init__(self, calls: StripeCalls, installation: str) -> None:
        self._calls = calls
        self._installation = installation

    async def find(self, rate: TaxRate) -> str | None:
        """The oldest of ours with those terms. One that is archived can be put on nothing new."""
        params: p.TaxRateListParams = {"active": True}
        listed = reversed(await self._calls.all("/v1/tax_rates", params))
        return next(
            (each["id"] for each in listed if parsing.own_rate(each, self._installation) == rate), None
        )

    async def create(self, rate_key: str, *, key: str) -> str:
        rate = TaxRate.from_key(rate_key)
        params: p.TaxRateCreateParams = {
            "display_name": rate.name,
            "percentage": float(rate.percent),
            "inclusive": rate.included,
            "metadata": {parsing.INSTALLATION: self._installation, parsing.TAX_RATE: rate.key},
        }
        return str((await self._calls.post("/v1/tax_rates", params, key))["id"])

    async def set_on_draft(self, invoice_id: str, rate_ids: Sequence[str], *, key: str) -> None:
        params: p.InvoiceUpdateParams = {"default_tax_rates": list(rate_ids) or ""}
        await self._calls.post(f"/v1/invoices/{invoice_id}", params, key)

    async def set_on_subscription(self, subscription_id: str, rate_ids: Sequence[str], *, key: str) -> None:
        params: p.SubscriptionUpdateParams = {"default_tax_rates": list(rate_ids) or ""}
        await self._calls.post(f"/v1/subscriptions/{subscription_id}", params, key)

    async def untaxed_prorations(self, invoice_id: str) -> dict[str, Line]:
        """By the item's id. They have no rate of their own, so each would take its invoice's."""
        params: p.InvoiceItemListParams = {"invoice": invoice_id}
        listed = await self._calls.all("/v1/invoiceitems", params)
        return {
            each["id"]: parsing.line(each) for each in listed if each["proration"] and not each["tax_rates"]
        }
