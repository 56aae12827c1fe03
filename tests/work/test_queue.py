import anyio
import pytest

from caravel_billing.work import queue

LEASE_MS = 60_000


async def claimed_keys(db, limit=10):
    return [lease.key for lease in await db.write(queue.claim, limit, LEASE_MS)]


async def test_marking_twice_is_marking_once_at_the_sooner_time(db, clock):
    now_ms = clock.now_ms()
    for delay_ms in (5000, 1000, 9000):
        await db.write(queue.mark_tenant_due, "a", now_ms + delay_ms)
    assert (await db.read(queue.next_due_ms), await claimed_keys(db)) == (now_ms + 1000, [])
    clock.advance_to_ms(now_ms + 9000)
    assert await claimed_keys(db) == ["a"]


async def test_what_has_waited_longest_goes_first(db, clock):
    for key, age_ms in (("a", 1), ("b", 3), ("c", 2)):
        await db.write(queue.mark_tenant_due, key, clock.now_ms() - age_ms)
    assert await claimed_keys(db, limit=2) == ["b", "c"]


async def test_a_mark_during_a_pass_causes_another_but_only_afterwards(db, clock):
    await db.write(queue.mark_tenant_due, "a")
    (lease,) = await db.write(queue.claim, 1, LEASE_MS)
    await db.write(queue.mark_tenant_due, "a")
    assert await claimed_keys(db) == []
    assert await db.write(queue.claim_one, queue.TENANT, "a", LEASE_MS) is None
    await db.write(queue.release, lease, clock.now_ms() + 999_000)
    assert await claimed_keys(db) == ["a"]


async def test_a_lapsed_lease_is_taken_over_and_its_holder_shut_out(db, clock):
    await db.write(queue.mark_tenant_due, "a")
    (frozen,) = await db.write(queue.claim, 1, LEASE_MS)
    clock.advance_to_ms(await db.read(queue.next_due_ms))
    (successor,) = await db.write(queue.claim, 1, LEASE_MS)
    with pytest.raises(queue.LeaseLost):
        await db.write(queue.check_held, frozen)
    await db.write(queue.release, frozen, clock.now_ms())
    await db.write(queue.check_held, successor)
    assert await claimed_keys(db) == []


async def test_a_renewed_lease_is_kept(db, clock):
    await db.write(queue.mark_due, queue.TENANT, ["kept", "lapsed"])
    leases = {lease.key: lease for lease in await db.write(queue.claim, 2, LEASE_MS)}
    clock.advance_to_ms(clock.now_ms() + LEASE_MS - 1)
    await db.write(queue.renew, [leases["kept"].token], LEASE_MS)
    clock.advance_to_ms(clock.now_ms() + 1)
    assert await claimed_keys(db) == ["lapsed"]


async def test_a_lone_daemon_frees_its_predecessors_leases(db):
    await db.write(queue.mark_tenant_due, "a")
    await claimed_keys(db)
    await db.write(queue.release_all)
    assert await claimed_keys(db) == ["a"]


async def test_competing_workers_take_each_subject_once(db):
    keys, taken = [f"{number:02}" for number in range(60)], []

    async def compete():
        while batch := await claimed_keys(db, limit=4):
            taken.extend(batch)

    await db.write(queue.mark_due, queue.TENANT, keys)
    async with anyio.create_task_group() as workers:
        for _ in range(5):
            workers.start_soon(compete)
    assert sorted(taken) == keys
