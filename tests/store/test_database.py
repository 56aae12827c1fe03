import sqlite3
import stat
import threading
from contextlib import asynccontextmanager
from dataclasses import replace

import anyio
import pytest
from sqlalchemy.exc import IntegrityError

from caravel_billing.base.clock import Clock
from caravel_billing.base.errors import Refused
from caravel_billing.store.database import DatabaseUnavailable
from caravel_billing.store.opening import open_database
from caravel_billing.store.records import Announcement, Attempt, Payment, Tenant
from caravel_billing.store.transaction import UNNUMBERED, Tx
from caravel_billing.store.vault import CannotDecrypt, Vault
from caravel_billing.store.work_records import Setting

OLD_KEY, NEW_KEY = "A" * 43 + "=", "B" * 42 + "A="


@pytest.fixture
async def db(database_url):
    async with open_database(database_url, Clock()) as opened:
        yield opened


@asynccontextmanager
async def writer_held(db):
    """On SQLite, the writes that are started inside all wait for one commit."""
    begun, may_end = threading.Event(), threading.Event()

    def hold(tx):
        begun.set()
        tx.is_postgres or may_end.wait()

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(db.write, hold)
        await anyio.to_thread.run_sync(begun.wait)
        yield tasks
        await anyio.wait_all_tasks_blocked()
        may_end.set()


async def test_a_record_comes_back_as_it_was_stored(db):
    tenant = Tenant("ab" * 32, 2**40, "token", nwc_error="Zu wenig Guthaben ⚡ '; --")
    tenant = replace(tenant, addons=["bücher"], credit_unverified=True)
    await db.write(Tx.add, tenant)
    found = await db.read(Tx.get, Tenant, tenant.pubkey)
    assert found == tenant
    assert found.credit_unverified is True


async def test_a_failed_transaction_leaves_nothing_and_signals_nobody(db):
    def half_done(tx):
        tx.put_setting("cursor", "1")
        tx.signals.add("topic")
        raise Refused("No.")

    signalled = db.next_signal("topic")
    with pytest.raises(Refused):
        await db.write(half_done)
    assert (await db.read(Tx.setting, "cursor"), signalled.is_set()) == (None, False)


@pytest.mark.parametrize("refused", [None, "b"])
async def test_writes_that_wait_together_are_each_made_once_and_fail_alone(db, refused):
    def count(tx, name):
        tx.put_setting(name, str(int(tx.setting(name) or 0) + 1))
        if name == refused:
            raise Refused("No.")
        return name

    async def write(name):
        try:
            answers[name] = await db.write(count, name)
        except Refused:
            answers[name] = None

    answers = {}
    async with writer_held(db) as tasks:
        for name in "abc":
            tasks.start_soon(write, name)
    assert answers == {"a": "a", "b": None if refused else "b", "c": "c"}
    assert [await db.read(Tx.setting, name) for name in "abc"] == ["1", None if refused else "1", "1"]


@pytest.mark.sqlite_only
async def test_a_shared_commit_that_fails_answers_no_one_with_success(db):
    def refuse_commit(action, verb, *_):
        is_commit = (action, verb) == (sqlite3.SQLITE_TRANSACTION, "COMMIT")
        return sqlite3.SQLITE_DENY if is_commit else sqlite3.SQLITE_OK

    def put(tx, name):
        runs.append(name)
        tx.put_setting(name, "1")
        if name == "b":
            tx.connection.connection.set_authorizer(refuse_commit)

    async def write(name):
        with pytest.raises(DatabaseUnavailable):
            await db.write(put, name)

    runs = []
    async with writer_held(db) as tasks:
        for name in "ab":
            tasks.start_soon(write, name)
    assert (runs, await db.read(Tx.setting, "a")) == (["a", "b"], None)


@pytest.mark.sqlite_only
async def test_a_commit_that_fails_leaves_nothing_and_the_next_write_works(db):
    def refuse_commit(action, verb, *_):
        return (
            sqlite3.SQLITE_DENY
            if (action, verb) == (sqlite3.SQLITE_TRANSACTION, "COMMIT")
            else sqlite3.SQLITE_OK
        )

    def doomed(tx):
        tx.put_setting("lost", "1")
        tx.connection.connection.set_authorizer(refuse_commit)

    def next_write(tx):
        tx.connection.connection.set_authorizer(None)
        tx.put_setting("kept", "1")

    with pytest.raises(DatabaseUnavailable):
        await db.write(doomed)
    await db.write(next_write)
    assert await db.read(Tx.find, Setting) == [Setting("kept", "1")]


async def test_an_invoice_has_at_most_one_live_attempt(db):
    first = Attempt("a1", "tenant", "in_1", "wallet", "hash", started_at=1)
    await db.write(Tx.add, first)
    with pytest.raises(IntegrityError):
        await db.write(Tx.add, replace(first, id="a2", method="card"))
    await db.write(Tx.change, Attempt, "a1", ended_at=2)
    assert await db.write(Tx.add_new, replace(first, id="a2", method="card"))


async def test_an_invoice_keeps_at_most_one_payment(db):
    first = Payment("p1", "tenant", "in_1", "wallet", 500, created_at=1)
    second = replace(first, id="p2")
    added = [await db.write(Tx.add_new, each) for each in (first, second, replace(second, state="returned"))]
    assert added == [True, False, True]


async def test_a_batch_tells_which_of_its_records_were_new(db):
    await db.write(Tx.add, Setting("a", "1"))
    batch = [Setting("a", "2"), Setting("b", "2"), Setting("b", "3")]
    assert await db.write(Tx.add_all_new, batch) == {"b"}
    assert await db.read(Tx.find, Setting) == [Setting("a", "1"), Setting("b", "2")]


async def test_a_serial_id_is_never_used_again(db):
    await db.write(Tx.append, Announcement(UNNUMBERED, {"n": 1}))
    await db.write(Tx.remove, Announcement)
    await db.write(Tx.append, Announcement(UNNUMBERED, {"n": 2}))
    assert await db.read(Tx.find, Announcement) == [Announcement(2, {"n": 2})]


async def test_writers_that_lock_a_row_lose_no_update(db):
    def count(tx):
        tx.change(Setting, "count", value=str(int(tx.get(Setting, "count", lock=True).value) + 1))

    await db.write(Tx.put_setting, "count", "0")
    async with anyio.create_task_group() as writers:
        for _ in range(25):
            writers.start_soon(db.write, count)
    assert await db.read(Tx.setting, "count") == "25"


@pytest.mark.sqlite_only
async def test_sqlite_serves_one_daemon(db, database_url):
    async with open_database(database_url, Clock()) as other:
        with db.as_daemon(), pytest.raises(Refused, match="Another daemon"), other.as_daemon():
            pass
        with other.as_daemon() as alone:
            assert alone


async def test_a_new_sqlite_file_is_for_its_owner_alone(tmp_path):
    async with open_database(f"sqlite:///{tmp_path}/new.db", Clock()) as db:
        assert stat.S_IMODE(db.path.stat().st_mode) == 0o600


async def test_a_missing_folder_is_named_as_the_cause(tmp_path):
    with pytest.raises(DatabaseUnavailable, match="No such file or directory"):
        async with open_database(f"sqlite:///{tmp_path}/absent/new.db", Clock()):
            pass


async def test_a_wrong_postgres_password_is_reported_without_repeating_it(postgres_server):
    url = f"postgresql://caravel:not-the-password@127.0.0.1:{postgres_server.port}/postgres"
    with pytest.raises(DatabaseUnavailable, match="authentication failed") as failure:
        async with open_database(url, Clock()):
            pass
    assert "not-the-password" not in str(failure.value)


@pytest.mark.postgres_only
async def test_a_commit_wakes_another_daemon(db, database_url):
    async with open_database(database_url, Clock()) as other, anyio.create_task_group() as sharing:
        sharing.start_soon(db.coordinate_daemons)
        sharing.start_soon(other.coordinate_daemons)
        woken = other.next_signal("topic")
        with anyio.fail_after(30):
            while not woken.is_set():  # the first may be sent before the other listens
                await db.write(lambda tx: tx.signals.add("topic"))
        sharing.cancel_scope.cancel()


def test_any_key_opens_and_the_first_seals():
    rotated = Vault([NEW_KEY, OLD_KEY])
    assert rotated.open(Vault([OLD_KEY]).seal("secret")) == "secret"
    with pytest.raises(CannotDecrypt, match="put the old key back"):
        Vault([OLD_KEY]).open(rotated.seal("secret"))


def test_a_key_works_in_either_base64_alphabet():
    standard, url_safe = Vault(["+/" * 21 + "A="]), Vault(["-_" * 21 + "A="])
    assert url_safe.open(standard.seal("a wallet")) == "a wallet"
