"""A $25 period, against invoices with credit notes, discounts and trials."""

from dataclasses import asdict

import pytest

from caravel_billing.core.fair_bill.comparison import charges_for, compare
from caravel_billing.core.fair_bill.worth import Period
from caravel_billing.gateways.invoice_backend import Line
from caravel_billing.store.records import Invoice

PERIOD = Period.whole(0, 100)


def invoice(*lines, status="paid", **more):
    stored = [asdict(line) for line in lines]
    return Invoice("in", "t", "cus", status, "renewal", "usd", 0, 0, 0, 100, 0, stored, "sub", **more)


def month(amount=2500, discount=0):
    return Line("Growth", amount - discount, 0, 100, "sub", discount=discount)


def proration(amount):
    return Line("Remaining time", amount, 50, 100, "sub", proration=True)


@pytest.mark.parametrize(
    ("invoices", "worth", "difference"),
    [
        ([invoice(month())], 2499, 0),
        ([invoice(month())], 1250, -1250),
        ([invoice(month(), given_back=1250)], 1250, 0),
        ([invoice(month(), given_back=500)], 1250, -750),
        ([invoice(month(), given_back=500)], 2500, 0),
        ([invoice(month(), given_back=2500)], 3000, 500),
        ([invoice(month(), status="open", given_back=500)], 1250, 0),
        ([invoice(month(), status="void")], 3000, 500),
        ([invoice(month(), status="uncollectible"), invoice(proration(-1000), status="draft")], 1500, 1000),
        ([invoice(month(discount=500))], 1250, -1000),
        ([invoice(month(discount=500))], 5000, 2000),
        ([invoice(month(discount=500)), invoice(proration(2000))], 5000, 0),
        ([invoice(month(discount=500)), invoice(proration(2500))], 5000, 0),
        ([invoice(month(0))], 2500, 0),
        ([invoice(month(), Line("Consulting", 9000, 0, 100, "sub", is_one_off=True))], 2500, 0),
    ],
)
def test_billed_comes_to_worth_but_for_what_was_forgiven_or_not_paid(invoices, worth, difference):
    found = compare(worth, charges_for("sub", PERIOD, invoices), credited=0, returned_to_coupons=0)
    assert found.difference == difference


def test_credit_that_was_given_is_taken_back_when_the_payment_is():
    charges = charges_for("sub", PERIOD, [invoice(month(), given_back=2500)])
    assert compare(1000, charges, credited=1500, returned_to_coupons=0).difference == 1500


@pytest.mark.parametrize(
    ("first", "last", "worth"),
    [("void", {}, 3200), ("paid", {"status": "void"}, 3500), ("paid", {"given_back": 2000}, 3500)],
)
def test_credit_that_a_later_invoice_billed_again_is_not_taken_back_twice(first, last, worth):
    """$25, less $10, and $20 more, of which one is forgiven. What is left of the $35 stands."""
    credit = invoice(proration(-1000), credit_used=-1000)
    invoices = [invoice(month(), status=first), credit, invoice(proration(2000), **last)]
    found = compare(worth, charges_for("sub", PERIOD, invoices), credited=0, returned_to_coupons=0)
    assert found.difference == 0
