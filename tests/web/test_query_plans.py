import re

import pytest
from sqlalchemy import Engine, event

from caravel_billing.store.query import Query
from caravel_billing.store.schema import metadata

pytestmark = [
    pytest.mark.sqlite_only,
    pytest.mark.config({"meters": [{"id": "storage_bytes", "kind": "gauge", "pricing": "hourly"}]}),
]
READS = ("", "/relays", "/invoices", "/balance", "/ledger", "/coupons", "/deposits", "/estimate")
SMALL = {"runs", "price_versions"}  # however many tenants there are
PARTIAL_INDEXES = {
    index.name
    for table in metadata.tables.values()
    for index in table.indexes
    if index.dialect_options["sqlite"]["where"] is not None
}


@pytest.fixture
def plans(monkeypatch):
    """SQLite's plan for each statement that is run from now on."""
    found = {}

    def explain(_connection, cursor, statement, values, _context, many):
        if statement not in found and statement.startswith(("SELECT", "UPDATE", "DELETE")):
            steps = cursor.connection.execute(
                f"EXPLAIN QUERY PLAN {statement}", values[0] if many else values
            )
            found[statement] = [step[-1] for step in steps]

    def explain_query(query, connection, params):
        explain(connection, connection.connection.cursor(), *query.bound(params), None, False)
        return execute(query, connection, params)

    execute = Query._execute
    monkeypatch.setattr(Query, "_execute", explain_query)
    event.listen(Engine, "before_cursor_execute", explain)
    yield found
    event.remove(Engine, "before_cursor_execute", explain)


def reads_a_whole_table(statement, step):
    scan = re.fullmatch(r"SCAN (\w+)(?: USING .*INDEX (\w+))?", step)
    takes_any_row = "LIMIT" in statement and "WHERE" not in statement
    grows = scan and scan[1] in metadata.tables.keys() - SMALL
    return grows and scan[2] not in PARTIAL_INDEXES and not takes_any_row


async def test_no_start_pass_or_read_goes_through_a_table_that_grows(world, api, admin, owner, visit, plans):
    await world.settle()
    plans.clear()  # the monthly report and the pruning do read everything
    await world.add_wallet(owner.pubkey)
    await world.gift(owner.pubkey, 100)
    await world.add_relay(owner.pubkey)
    await world.restart()
    await world.settle()
    await (await visit(owner.pubkey)).read()
    for path in READS:
        await api.data(owner, "GET", f"/tenants/{owner.pubkey}{path}")
    assert (await api.call(admin, "GET", "/metrics")).status_code == 200

    assert len(plans) > 50
    assert [(sql, step) for sql in plans for step in plans[sql] if reads_a_whole_table(sql, step)] == []
