from decimal import Decimal

import pytest

from caravel_billing.base.errors import BillingError
from tests.world import world_config


def invoicing(**keys):
    return world_config("sqlite:///x.db", {"invoicing": keys}).invoicing


@pytest.mark.parametrize(
    ("written", "percent"),
    [
        (24, "24"),
        ("24%", "24"),
        (" 24 % ", "24"),
        (7.7, "7.7"),
        ("7,7", "7.7"),
        ("9.97500", "9.975"),
        (0, "0"),
    ],
)
def test_a_percentage_is_read_as_people_write_it(written, percent):
    assert invoicing(tax_percent=written).tax_percent == Decimal(percent)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        *(({"tax_percent": each}, "from 0 to 100") for each in (-1, 100.5, "VAT", "", True, float("nan"))),
        ({"tax_percent": "8.87501"}, "4 decimals at most"),
        *(({"tax_name": each}, "1 to 50 characters") for each in ("", "V" * 51, "V\nAT")),
    ],
)
def test_bad_tax_is_refused_with_the_reason(keys, reason):
    with pytest.raises(BillingError, match=reason):
        invoicing(**keys)
