import json

import pytest

from caravel_billing.cli.bootstrap import with_database
from caravel_billing.config import load_config
from caravel_billing.core.tenants.account import ensure_tenant
from tests.config.samples import PUBKEY, write_config
from tests.core.fair_bill.openings import plans


@pytest.fixture(autouse=True)
def _tenant(tmp_path):
    config = load_config(write_config(tmp_path, {"billing.mode": "advance", **plans(yearly_amount=5000)}))
    with_database(config, lambda db: db.write(ensure_tenant, PUBKEY))


def test_terms_are_set_shown_and_logged(cli):
    assert "pay $2.50 a month from" in cli("tenants", "set-price", PUBKEY, "basic", "2.50").out
    assert "pay nothing from" in cli("tenants", "set-price", PUBKEY, "growth", "0").out
    assert "by the year" in cli("tenants", "set-interval", PUBKEY, "year").out
    shown = cli("tenants", "show", PUBKEY).out
    expected = ("basic: $2.50 a month", "by the year", "set_tenant_price", "set_tenant_interval")
    assert [each for each in expected if each not in shown] == []
    assert "pay the listed price" in cli("tenants", "set-price", PUBKEY, "basic", "listed").out
    assert json.loads(cli("tenants", "show", PUBKEY, "--json").out)["interval"] == "year"


@pytest.mark.parametrize(
    ("args", "reason"),
    [
        (("set-price", PUBKEY, "free", "1"), "has an amount: basic, growth"),
        (("set-price", PUBKEY, "basic", "-1"), "positive number"),
        (("set-price", PUBKEY, "basic", "1", "--from", "soon"), "not a date"),
        (("set-price", PUBKEY, "basic", "1", "--from", "9999-01-01"), "years away"),
        (("set-interval", PUBKEY, "week"), "month or year"),
    ],
)
def test_bad_terms_are_refused_with_the_reason(cli, args, reason):
    refused = cli("tenants", *args)
    assert refused.code != 0
    assert reason in refused.err
    assert "set_tenant" not in cli("tenants", "show", PUBKEY).out


def test_an_exemption_is_set_shown_ended_and_logged(cli):
    assert "invoices say: Reverse charge" in cli("tenants", "exempt", PUBKEY, " Reverse\ncharge ").out
    assert json.loads(cli("tenants", "show", PUBKEY, "--json").out)["tax_exemption"] == "Reverse charge"
    assert json.loads(cli("tenants", "unexempt", PUBKEY, "--json").out)["tax_exemption"] is None
    shown = cli("tenants", "show", PUBKEY).out
    assert "exempt_from_tax" in shown and "end_tax_exemption" in shown


@pytest.mark.parametrize(
    ("wording", "reason"), [(" ", "Give the wording"), ("x" * 301, "limit of 300"), ("a\x1b[2J", "printed")]
)
def test_an_exemption_needs_a_wording_that_can_be_printed(cli, wording, reason):
    assert reason in cli("tenants", "exempt", PUBKEY, wording).err
    assert "exempt_from_tax" not in cli("tenants", "show", PUBKEY).out
