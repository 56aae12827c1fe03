import pytest

from tests.config.samples import NWC_URL, ROBOT_SECRET, SECRETS, STRIPE_KEY, write_config

TWINS = [{"id": name, "amount": 500, "stripe_price_id": "price_1"} for name in ("small", "large")]
FAULTS = [
    ("stripe.secret_key", "", "stripe.secret_key is empty"),
    ("stripe.secret_key", "  ", "stripe.secret_key is empty"),
    ("stripe.secret_key", "pk_live_NotARealKey", "stripe.secret_key must start with sk_ or rk_"),
    ("stripe.secret_key", "sk_live_NotARealKey x", "stripe.secret_key holds a space"),
    ("stripe.secret_key", "sk_test_NotARealKey", 'is a test key, but environment is "production"'),
    ("stripe.secret_key", "rk_test_NotARealKey", 'is a test key, but environment is "production"'),
    ("stripe.secret_key", [STRIPE_KEY], "stripe.secret_key must be text"),
    ("stripe.webhook_secret", "", "stripe.webhook_secret is empty"),
    ("stripe.webhook_secret", [""], "stripe.webhook_secret is empty"),
    ("stripe.webhook_secret", "we_NotARealSecret", "stripe.webhook_secret must start with whsec_"),
    ("stripe.webhook_secret", ["whsec_a", STRIPE_KEY], "stripe.webhook_secret must start with whsec_"),
    ("lightning.nwc_url", "", "lightning.nwc_url is empty"),
    ("lightning.nwc_url", NWC_URL.replace("nostr+walletconnect", "https"), "nwc_url: The wallet URL must"),
    ("lightning.nwc_url", NWC_URL.replace("relay=", "rely="), "nwc_url: The wallet URL has no relay="),
    ("lightning.nwc_url", NWC_URL + "0", "nwc_url: The wallet URL has a secret that"),
    ("lightning.rate_sources", ["kraken"], "lightning.min_rate_sources is more than"),
    ("nostr.robot_secret", ROBOT_SECRET + "1", "nostr.robot_secret: A secret key is 64 hex digits"),
    ("database.encryption_keys", ["short"], "database.encryption_keys[0] is not 32 bytes"),
    ("billing.graec", "7d", "billing.graec is not a known key: did you mean billing.grace?"),
    ("biling.grace", "7d", "biling is not a known key: did you mean billing?"),
    ("server.nwc_url", NWC_URL, "did you mean lightning.nwc_url?"),
    (f"nostr.{ROBOT_SECRET}", "", "is not a known key"),
    ("billing.grace", 7, "billing.grace is not a duration"),
    ("billing.grace", "0s", 'billing.grace must be at least "1s"'),
    ("billing", "usd", "billing must be a section"),
    ("server.port", 70000, "server.port must be at most 65535"),
    ("server.public_url", "billing.example.com", "server.public_url is not a web address"),
    ("stream.relays", ["wss://relay.example.com"], "stream.platform_pubkeys is empty"),
    ("plans", TWINS, "plans: small and large have the same stripe_price_id"),
    ("plans", [{"id": "a"}, {"id": "a"}], 'plans: two have the id "a"'),
    ("plans", [{"id": "a", "amount": 5.0}], "for $5.00 write 500"),
    ("plans", [{"id": "a", "amout": 5}], "did you mean plans[0].amount?"),
    ("plans", [{"amount": 5}], "plans[0].id is missing"),
    ("plans", [{"id": "a", "amount": 5, "stripe_price_id": "prod_1"}], "has a product as its"),
    ("plans", {"id": "a"}, "[[plans]] above each table"),
]


@pytest.mark.parametrize(("key", "value", "expected"), FAULTS)
def test_a_fault_is_one_line_with_no_secret_and_exit_78(cli, tmp_path, key, value, expected):
    write_config(tmp_path, {key: value})
    outcome = cli("doctor", "--offline")
    assert outcome.code == 78
    (line,) = outcome.err.splitlines()
    assert expected in line
    assert not [secret for secret in SECRETS if secret in outcome.out + outcome.err]


@pytest.mark.parametrize("command", ["run", "doctor", "reconcile"])
def test_every_command_lists_all_faults_at_once_and_touches_nothing(cli, tmp_path, command):
    path = write_config(tmp_path, {"stripe.secret_key": "", "billing.grace": "soon", "s": 1, "plans": TWINS})
    outcome = cli(command)
    assert outcome.code == 78
    keys = {line.split()[0] for line in outcome.err.splitlines()}
    assert keys == {"stripe.secret_key", "billing.grace", "s", "plans:"}
    assert list(tmp_path.iterdir()) == [path]


def test_a_test_key_is_fine_in_development(cli, tmp_path):
    write_config(tmp_path, {"stripe.secret_key": "sk_test_NotARealKey", "environment": "development"})
    assert cli("doctor", "--offline").code == 0


def test_a_missing_file_points_to_init(cli):
    outcome = cli("run")
    assert outcome.code == 78
    assert "caravel-billing init" in outcome.err


def test_broken_toml_names_the_line_and_does_not_quote_it(cli, tmp_path):
    (tmp_path / "config.toml").write_text(f"[stripe]\nsecret_key = {STRIPE_KEY}\n")
    outcome = cli("run")
    assert outcome.code == 78
    assert "line 2" in outcome.err
    assert STRIPE_KEY not in outcome.err
