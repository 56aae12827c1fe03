"""DMs to the real daemon, over real sockets."""

import shutil
import sqlite3
import time
from contextlib import closing

import pytest
from structlog.testing import capture_logs

from caravel_billing.sandbox.client import open_client
from caravel_billing.sandbox.people import Person
from caravel_billing.store.copying import back_up
from tests.gateways.scripted_relay import until


@pytest.fixture
async def stranger(outsider):
    person = Person()
    await person.open_inbox(outsider.manifest.relay_url)
    return person


async def wraps_to(outsider, person):
    """Unlike a client, this counts a repeat."""
    async with open_client(outsider.manifest.relay_url) as client:
        return len(await client.query({"kinds": [1059], "#p": [person.pubkey]}))


async def test_a_tenant_finds_the_robots_inbox_and_pays_the_bolt11_that_it_answers_with(outsider):
    tenant = await outsider.sign_up()
    await tenant.order_relay("pizza", "basic")
    await outsider.advance(5)
    async with open_client(outsider.manifest.relay_url) as client:
        (inbox,) = await client.query({"kinds": [10050], "authors": [outsider.manifest.robot_pubkey]})
    assert inbox["tags"] == [["relay", outsider.manifest.relay_url]]

    (answer,) = await outsider.ask_robot(tenant.person, "Pay")
    assert await outsider.control("/pay", {"bolt11": answer.split()[-1]}) == {"amount_sats": 5000}
    await outsider.advance(5)
    (status,) = await outsider.ask_robot(tenant.person, "status")
    assert "- pizza (Basic): on\n\nNothing is due." in status


async def test_a_secret_is_not_repeated_logged_or_stored(sandbox, outsider, stranger):
    with capture_logs() as logs:
        (answer,) = await outsider.ask_robot(stranger, f"login {stranger.secret}")
    with closing(sqlite3.connect(sandbox.config.database.sqlite_path)) as database:
        stored = "\n".join(database.iterdump())
    assert "did not understand" in answer
    assert stranger.pubkey in stored
    assert stranger.secret not in answer + stored + repr(logs)


async def test_a_restart_repeats_no_answer_and_gives_the_one_that_was_missed(sandbox, outsider, stranger):
    await outsider.ask_robot(stranger, "help")
    await sandbox._built_in.stop()
    await stranger.send(outsider.manifest.relay_url, outsider.manifest.robot_pubkey, "login")
    await sandbox._built_in.start(sandbox.config)
    await outsider.advance()
    await outsider.control("/restart", {})
    assert "/login/" in (await stranger.messages(outsider.manifest.relay_url))[-1]
    assert await wraps_to(outsider, stranger) == 2


async def test_a_restored_backup_answers_only_what_comes_after_it_starts(
    sandbox, outsider, stranger, tmp_path
):
    await back_up(sandbox.daemon.services.db, tmp_path / "backup.db")
    await outsider.ask_robot(stranger, "login")
    asked_by = int(time.time())
    await until(lambda: int(time.time()) > asked_by)
    restored = shutil.copy(tmp_path / "backup.db", tmp_path / "restored.db")
    await outsider.control("/restart", {"set": {"database.url": f"sqlite:///{restored}"}})
    assert len(await outsider.ask_robot(stranger, "help")) == 1
    assert await wraps_to(outsider, stranger) == 2
