import json
from datetime import UTC, datetime, timedelta

from tests.config.samples import PUBKEY, write_config
from tests.world import pubkey_of


def test_each_says_what_it_does_and_a_dry_run_does_nothing(cli, tmp_path):
    write_config(tmp_path, {"billing.mode": "advance", "gate.domain": "relays.invalid"})
    cli("relays", "add", PUBKEY, "pizza", "basic")
    day, new = f"{datetime.now(UTC) + timedelta(days=7):%Y-%m-%d}", pubkey_of("new")
    for command, says in [
        (("relays", "ban", "pizza", "--reason", "Spam"), "pizza is banned"),
        (("relays", "unban", "pizza"), "It stays off"),
        (("relays", "release", "pizza"), "Anyone can then take it"),
        (("tenants", "grace", PUBKEY, day), "23:59"),
        (("tenants", "transfer", PUBKEY, new), "with 1 relay,"),
    ]:
        assert says in cli(*command, "--dry-run").out
        done = json.loads(cli(*command, "--json").out)
        assert (says in done["description"], done["done"]) == (True, True)
        assert "nothing changes" in cli(*command).out
    logged = [each["action"] for each in json.loads(cli("events", "list", "--security", "--json").out)]
    assert sorted(logged) == [
        "ban_relay",
        "create_relay",
        "give_grace",
        "release_name",
        "transfer_tenant",
        "unban_relay",
    ]
    assert "ban_relay" in cli("tenants", "show", new).out
