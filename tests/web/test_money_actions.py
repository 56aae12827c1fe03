from caravel_billing.store.work_records import AdminAction
from tests.web.conftest import refusal

ONCE = {"Idempotency-Key": "once"}


async def test_a_refund_says_what_it_will_do_and_happens_once(api, world, admin, owner, invoice_id):
    await world.pay_from_link(invoice_id)
    path, body = f"/invoices/{invoice_id}/refunds", {"amount": 200, "to": "balance", "reason": "An outage"}
    assert "Refunds $2.00" in (await api.data(admin, "POST", f"{path}?dry_run=true", body))["description"]
    answers = [(await api.call(admin, "POST", path, body, ONCE)).json() for _ in range(2)]
    assert answers[0] == answers[1]
    assert [each["total"] for each in answers[0]["data"]["credit_notes"]] == [-200]
    for changed, headers, expected in [
        ({"amount": 100}, ONCE, (422, "idempotency-key-reused")),
        ({"amount": 301}, {}, (422, "invalid-amount")),
        ({"to": "card"}, {}, (400, "not-refundable")),
    ]:
        assert refusal(await api.call(admin, "POST", path, body | changed, headers)) == expected
    (line,) = await world.stored(AdminAction)
    assert (line.admin, line.action, (await world.funds(owner.pubkey)).total) == (admin.pubkey, "refund", 200)


async def test_forgiving_answers_with_the_restored_tenant(api, world, admin, owner, invoice_id):
    await world.advance(days=2)
    assert (await world.tenant(owner.pubkey)).suspension_cause == "first_invoice"
    tenant = await api.data(admin, "POST", f"/tenants/{owner.pubkey}/forgive", {"reason": "A friend"})
    assert (tenant["suspended_at"], len(await world.stored(AdminAction))) == (None, 1)
