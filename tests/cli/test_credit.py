import json

import pytest

from caravel_billing.base.keys import npub
from caravel_billing.cli.bootstrap import with_database
from caravel_billing.config import load_config
from caravel_billing.core.tenants.account import ensure_tenant
from tests.config.samples import PUBKEY, write_config


@pytest.fixture(autouse=True)
def _tenant(tmp_path, database_url, monkeypatch):
    monkeypatch.setenv("LOGNAME", "operator")
    config = load_config(write_config(tmp_path, {"database.url": database_url}))
    with_database(config, lambda db: db.write(ensure_tenant, PUBKEY))


@pytest.fixture
def data(cli):
    def run(*args):
        outcome = cli(*args, "--json")
        assert outcome.code == 0, outcome.err
        return json.loads(outcome.out)

    return run


def test_a_gift_is_repeated_unless_it_has_a_key(cli, data):
    gift = ("credit", "gift", npub(PUBKEY), "$5", "--reason", "Outage")
    assert data(*gift)["metadata"] == {"reason": "Outage", "admin": "cli:operator"}
    assert "The balance is $10.00." in cli(*gift).out
    keyed = data(*gift, "--key", "k", "--admin", "support")
    assert data(*gift, "--key", "k", "--admin", "support") == keyed
    shown = data("credit", "show", PUBKEY)
    assert (shown["total"], len(shown["ledger"]), shown["ledger"][0]) == (1500, 3, keyed)
    table = " ".join(cli("credit", "show", PUBKEY).out.split())
    assert "$15.00 $15.00 $0.00 $0.00" in table
    assert "gift +$5.00 admin: support; reason: Outage" in table


def test_a_coupon_counts_until_it_is_revoked(cli, data):
    assert cli("coupons", "list").out == "No coupons.\n"
    made = data("coupons", "create", PUBKEY, "55", "--periods", 2, "--description", "Welcome")
    assert data("coupons", "list") == data("coupons", "list", PUBKEY) == [made]
    assert f"{made['id']} active $55.00 $0.00 $55.00" in " ".join(cli("coupons", "list").out.split())
    assert data("credit", "show", PUBKEY)["total"] == 5500
    assert data("coupons", "revoke", made["id"])["status"] == "expired"
    assert data("credit", "show", PUBKEY)["total"] == 0
    again = cli("coupons", "revoke", made["id"])
    assert (again.code, "already expired" in again.err) == (1, True)


@pytest.mark.sqlite_only
def test_bad_input_is_refused_with_the_reason_and_credits_nothing(cli, data):
    for command in (("credit", "gift", "--reason", "Outage"), ("coupons", "create", "--periods", 1)):
        for args, code, reason in (
            ((PUBKEY, "1,000"), 2, "ambiguous"),
            ((PUBKEY, "-5"), 2, "must be a positive number"),
            ((PUBKEY, "0"), 2, "above zero"),
            ((PUBKEY, "5", "--admin", " "), 2, "--admin is empty"),
            ((PUBKEY, "5", "--dry-run"), 2, "--dry-run"),
            (("79be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798", "5"), 1, "no tenant"),
        ):
            outcome = cli(*command, *args)
            assert (outcome.code, reason in outcome.err) == (code, True), outcome.err
    assert data("credit", "show", PUBKEY)["total"] == 0


def test_a_correction_has_a_sign_a_dry_run_and_a_key(cli, data):
    up, down = (("credit", "correct", PUBKEY, amount, "--reason", "A slip") for amount in ("$5", "-1.50"))
    assert "from $0.00 to $5.00" in cli(*up, "--dry-run").out
    assert "they hold $0.00" in cli(*down).err
    for _ in range(2):
        assert (cli(*up, "--key", "up").code, cli(*down, "--key", "down").code) == (0, 0)
    assert data("credit", "show", PUBKEY)["total"] == 350
