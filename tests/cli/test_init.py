"""`init` at a real terminal, and with the flags that stand for its questions."""

import os
import pty
import select
import subprocess
import sys
import termios
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from caravel_billing.base.keys import npub
from caravel_billing.config import load_config
from tests.config.samples import NWC_URL, PUBKEY, SECRETS, STRIPE_KEY, WEBHOOK_SECRET

URL = "https://billing.example.com"
# Makes the pty the controlling terminal, so that Ctrl-C is a signal, as it is for a person.
PROGRAM = """import os, signal
os.login_tty(os.dup(0)); signal.signal(signal.SIGINT, signal.default_int_handler)
from caravel_billing.cli import main; main()"""


class Terminal:
    def __init__(self, descriptor, process):
        self.descriptor, self.process, self.screen, self._seen = descriptor, process, "", 0

    def _read(self):
        assert select.select([self.descriptor], [], [], 60)[0], self.screen
        self.screen += os.read(self.descriptor, 4096).decode()

    def answer(self, prompt, keys):
        while f"\n{prompt}" not in self.screen[self._seen :] or not self.screen.endswith(": "):
            self._read()
        self._seen = len(self.screen)
        os.write(self.descriptor, keys.encode())

    def exit_code(self):
        with suppress(OSError):  # how a pty says that the other end is closed
            while True:
                self._read()
        return self.process.wait()


@contextmanager
def init_at_a_terminal(folder, *flags, **environment):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-c", PROGRAM, "init", *flags]
    env = {"PYTHONPATH": str(Path(__file__).parents[2]), **environment}
    with subprocess.Popen(
        command, stdin=theirs, stdout=theirs, stderr=theirs, cwd=folder, env=env
    ) as process:
        os.close(theirs)
        try:
            yield Terminal(ours, process)
        finally:
            process.kill()
            os.close(ours)


def test_the_answers_make_a_configuration_that_runs_and_a_bad_one_is_asked_again(tmp_path):
    with init_at_a_terminal(tmp_path) as terminal:
        for prompt, *tries in [
            ("Mode [subscription]", "monthly", ""),
            ("Currency [usd]", "euros", "sat", "EUR"),
            ("Public URL", "billing", URL),
            ("Your npub", npub(PUBKEY)[:-1], npub(PUBKEY)),
            ("Relays' domain", "my relays", "*.Relays.example.com"),
            ("Wallet URL", NWC_URL.replace("relay=", "relais="), f' "{NWC_URL}" '),
            ("Stripe key", "pk_test_NotARealKey", "sk_test_NotARealKey"),
            ("Signing secret", "we_NotARealSecret", WEBHOOK_SECRET),
        ]:
            for text in tries:
                terminal.answer(prompt, f"{text}\n")
        assert terminal.exit_code() == 0
    config = load_config(tmp_path / "config.toml")
    assert (config.billing.currency, config.public_url, config.environment) == ("eur", URL, "development")
    assert (config.server.admins, config.gate.domain) == ((PUBKEY,), "relays.example.com")
    assert not [secret for secret in SECRETS if secret in terminal.screen]
    assert "not the publishable one" in terminal.screen
    assert "caravel-billing doctor --fix\r\n  caravel-billing run" in terminal.screen


def test_only_what_is_open_is_asked_and_what_is_left_for_later_is_named(tmp_path):
    with init_at_a_terminal(tmp_path, "--currency", "sat", "--admin", PUBKEY, NWC_URL=NWC_URL) as terminal:
        terminal.answer("Mode [advance]", "\n")
        terminal.answer("Public URL", "\n")
        terminal.answer("Relays' domain", "relays.example.com\n")
        assert terminal.exit_code() == 0
    assert "Fill in server.public_url, then" in terminal.screen
    assert 'nwc_url = ""' in (tmp_path / "config.toml").read_text()


@pytest.mark.parametrize("key", ["\x03", "\x04"], ids=["Ctrl-C", "Ctrl-D"])
def test_stopping_leaves_no_file_and_a_terminal_that_echoes(tmp_path, key):
    flags = ["--mode=advance", "--currency=usd", f"--public-url={URL}", "--admin=", "--gate-domain="]
    with init_at_a_terminal(tmp_path, *flags, CARAVEL_CONFIG="new/config.toml") as terminal:
        terminal.answer("Wallet URL", key)
        assert terminal.exit_code() != 0
        assert termios.tcgetattr(terminal.descriptor)[3] & termios.ECHO
    assert not list(tmp_path.iterdir())
    assert "Traceback" not in terminal.screen


def test_no_input_asks_nothing_and_nor_does_a_file_that_exists(tmp_path):
    for flags, code in [(["--no-input"], 0), ([], 1)]:
        with init_at_a_terminal(tmp_path, *flags) as terminal:
            assert terminal.exit_code() == code
    assert "already exists" in terminal.screen


def test_flags_answer_for_a_script_and_a_secret_can_come_from_a_file(cli, tmp_path):
    (tmp_path / "wallet").write_text(f"{NWC_URL}\n")
    stripe = ["--stripe-key", STRIPE_KEY, "--stripe-webhook-secret", WEBHOOK_SECRET]
    assert cli("init", "--public-url", URL, "--admin", PUBKEY, "--nwc-url", "@wallet", *stripe).code == 0
    assert cli("doctor", "--offline").code == 0
    assert load_config(tmp_path / "config.toml").environment == "production"


@pytest.mark.parametrize(
    "flags",
    [
        ["--public-url", "billing"],
        ["--admin", "me"],
        ["--gate-domain", 'a"\n[server]'],
        ["--nwc-url", "@absent"],
        ["--stripe-key", "pk_live_NotARealKey"],
        ["--stripe-key", STRIPE_KEY, "--mode", "advance"],
    ],
)
def test_a_bad_flag_is_named_and_nothing_is_written(cli, tmp_path, flags):
    outcome = cli("init", *flags)
    assert (outcome.code, list(tmp_path.iterdir())) == (2, [])
    assert outcome.err.startswith(flags[0])
    assert "NotARealKey" not in outcome.err
