"""What billing assumes of tax rates and coupons."""

import pytest

from caravel_billing.base.clock import HOUR
from tests.contract.account import PRICE, period_end


@pytest.fixture
def tax_rate(api):
    made = []

    def make(percentage, *, inclusive=False):
        terms = {"display_name": "caravel-billing contract", "percentage": percentage, "inclusive": inclusive}
        made.append(api.tax_rates.create(terms).id)
        return made[-1]

    yield make
    for rate in made:
        api.tax_rates.update(rate, {"active": False})  # a rate cannot be deleted


@pytest.fixture
def coupon(api):
    made = []

    def make(**terms):
        made.append(api.coupons.create(terms).id)
        return [{"coupon": made[-1]}]

    yield make
    for each in made:
        api.coupons.delete(each)


def triple_halfway(customer, subscription):
    customer.advance_to((subscription.created + period_end(subscription)) // 2)
    items = [{"id": subscription["items"].data[0].id, "quantity": 3}]
    customer.api.subscriptions.update(subscription.id, {"items": items})


@pytest.mark.parametrize(("inclusive", "net", "tax"), [(False, 1000, 250), (True, 800, 200)])
def test_a_default_rate_taxes_periods_and_prorations(api, customer, tax_rate, inclusive, net, tax):
    subscription = customer.subscribe_by(default_tax_rates=[tax_rate(25, inclusive=inclusive)])
    (first,) = customer.invoices()
    assert (first.total, first.total_excluding_tax, first.total_taxes[0].amount) == (net + tax, net, tax)
    assert (first.lines.data[0].amount, first.lines.data[0].taxes[0].taxable_amount) == (PRICE, net)
    triple_halfway(customer, subscription)
    draft = api.invoices.create({"customer": customer.id, "subscription": subscription.id})
    assert sorted(line.taxes[0].amount for line in draft.lines.data) == [-tax // 2, 3 * tax // 2]
    assert draft.total == net + tax


def test_an_items_own_rates_replace_the_default_ones(api, customer, tax_rate):
    items = [{"price": customer.price, "tax_rates": [tax_rate(7.5)]}]
    draft = customer.held_renewal(customer.subscribe_by(items=items, default_tax_rates=[tax_rate(20)]))
    extra = {"customer": customer.id, "invoice": draft.id, "currency": "usd"}
    api.invoice_items.create({**extra, "amount": -100})
    api.invoice_items.create({**extra, "amount": 200, "tax_rates": [tax_rate(1)]})
    draft = api.invoices.retrieve(draft.id)
    assert {line.amount: line.taxes[0].amount for line in draft.lines.data} == {PRICE: 75, -100: -20, 200: 2}
    assert api.invoices.update(draft.id, {"default_tax_rates": ""}).total == 1100 + 77


@pytest.mark.parametrize(
    ("terms", "totals"),
    [
        ({"amount_off": 300, "currency": "usd", "duration": "once"}, [700, 1000, 1000]),
        ({"percent_off": 12.5, "duration": "repeating", "duration_in_months": 2}, [875, 875, 1000]),
        ({"percent_off": 100, "duration": "forever"}, [0, 0, 0]),
    ],
)
def test_a_coupon_lasts_for_its_duration(api, customer, coupon, terms, totals):
    customer.add_card()
    subscription = customer.subscribe(discounts=coupon(**terms), payment_behavior="allow_incomplete")
    for _ in range(2):
        customer.advance_to(period_end(api.subscriptions.retrieve(subscription.id)) + 2 * HOUR)
    assert [each.total for each in reversed(customer.invoices())] == totals


def test_prorations_are_of_the_discounted_price_and_tax_follows_discounts(customer, coupon, tax_rate):
    discounts = coupon(percent_off=20, duration="forever")
    subscription = customer.subscribe_by(discounts=discounts, default_tax_rates=[tax_rate(10)])
    triple_halfway(customer, subscription)
    renewal = customer.held_renewal(subscription)
    lines = [
        (line.amount, line.discountable, sum(each.amount for each in line.discount_amounts))
        for line in renewal.lines.data
    ]
    assert sorted(lines) == [(-400, False, 0), (1200, False, 0), (3000, True, 600)]
    assert (renewal.subtotal, renewal.total_excluding_tax, renewal.total) == (3800, 3200, 3520)


def test_a_later_coupon_does_not_lower_the_credit_for_time_billed_in_full(api, customer, coupon):
    subscription = customer.subscribe_by()
    api.subscriptions.update(subscription.id, {"discounts": coupon(percent_off=20, duration="forever")})
    triple_halfway(customer, subscription)
    pending = api.invoice_items.list({"customer": customer.id, "pending": True})
    assert sorted(item.amount for item in pending) == [-500, 1200]
    api.subscriptions.update(subscription.id, {"discounts": ""})
    assert customer.held_renewal(subscription).total == 3700


def test_a_proration_keeps_its_rate_when_its_draft_gets_another(api, customer, tax_rate):
    subscription = customer.subscribe_by(default_tax_rates=[tax_rate(20)])
    triple_halfway(customer, subscription)
    draft = customer.held_renewal(subscription)
    changed = api.invoices.update(draft.id, {"default_tax_rates": [tax_rate(10)]})
    assert changed.total == 1200 + 3300


def test_a_proration_with_no_rate_takes_its_drafts_and_can_be_deleted(api, customer, tax_rate):
    subscription = customer.subscribe_by()
    triple_halfway(customer, subscription)
    draft = customer.held_renewal(subscription)
    assert api.invoices.update(draft.id, {"default_tax_rates": [tax_rate(10)]}).total == 1100 + 3300
    for item in api.invoice_items.list({"invoice": draft.id}).data:
        assert (item.proration, item.tax_rates) == (True, [])
        api.invoice_items.delete(item.id)
    assert api.invoices.retrieve(draft.id).total == 3300


def test_a_rate_takes_four_decimals_and_an_invoice_spells_out_its_default_ones(customer, tax_rate):
    customer.subscribe_by(default_tax_rates=[tax_rate(9.9755)])
    (first,) = customer.invoices()
    assert (first.default_tax_rates[0].percentage, first.total) == (9.9755, 1100)
