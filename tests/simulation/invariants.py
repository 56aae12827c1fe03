"""What must hold, judged from what Stripe, the wallets and the DMs show."""

from collections import Counter
from fractions import Fraction
from itertools import combinations, pairwise

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.operations.audit import audit
from caravel_billing.store.credit_records import Balance, Entry
from caravel_billing.store.records import Activity, Invoice, Notice, Payment, Quote, Relay
from caravel_billing.store.usage_records import Statement
from tests.simulation.charges import reference, units_per_sat
from tests.simulation.own_books import is_own
from tests.simulation.selling import PAID_PLANS, check_addon, check_arrears, check_orders, interval_of
from tests.simulation.service import Service
from tests.simulation.shared_account import DEBIT_SECONDS
from tests.simulation.sharing import check_other_products, check_sharing
from tests.simulation.usage import check_usage

MICROCENTS = 1_000_000
FREE_TIME = ("trial", "prepaid")


async def stored(world, record, tenant=None):
    found = await world.db.read(lambda tx: tx.find(record))
    return [each for each in found if tenant is None or each.tenant == tenant]


def is_first(invoice):
    return invoice["billing_reason"] == "subscription_create"


def grace_of(invoice):
    """How long it may go unpaid; for ever, if it is only for relays that wait for it."""
    kind = reference(invoice).partition(":")[0]
    return {"increase": 23 * HOUR, "order": float("inf")}.get(kind, 7 * DAY)


def asked_at(world, invoice):
    """No grace period starts earlier: its due date, or the failure of a debit that was its first try."""
    since, bounces = invoice["due_date"] or invoice["created"], world.bounces_of(invoice)
    if bounces and (first := world.charges_of(invoice)[0])["created"] + DEBIT_SECONDS == bounces[0]:
        account = world.stripe.peek("payment_method", first["payment_method"])
        return bounces[0] if account["created"] < since else since
    return since


def settled_at(invoice):
    moments = invoice["status_transitions"]
    return moments["paid_at"] or moments["voided_at"] or float("inf")


async def _own_invoices(world, tenant=None):
    return [each for each in await stored(world, Invoice, tenant) if each.customer is None]


async def come_to_rest(world, _players):
    """Waits out the rounds that a renewal in the quiet time has begun."""
    for _ in range(20):
        invoices = world.stripe_list("/v1/invoices", created={"gte": world.clock.now() - DAY - 3 * HOUR})
        invoices += [
            i for i in await _own_invoices(world) if i.created_at >= world.clock.now() - DAY - 3 * HOUR
        ]
        if not invoices and not any(
            _is_processing(world, each) for each in world.stripe_list("/v1/invoices")
        ):
            return
        await world.advance(DAY + 4 * HOUR)


async def check_always(world, players):
    for player in players:
        await world.subscription(player.pubkey)  # it fails on a second


async def check_at_rest(world, players, prices):
    failing = await world.failing_work()
    assert failing == {}, failing
    customers = [each["metadata"]["caravel_tenant"] for each in world.stripe_list("/v1/customers")]
    assert len(customers) == len(set(customers)), "a tenant has one customer"
    await _no_invoice_was_collected_twice(world)
    check_other_products(world)
    calls = world.stripe.requests[world.stripe_calls_before_change :]
    assert world.config.mode.uses_stripe or calls == [], "Stripe is not called"
    for player in players:
        await _every_sat_is_on_an_invoice_or_in_a_balance(world, player.pubkey)
        await _the_ledger_agrees_with_itself_and_with_stripe(world, player.pubkey)
        await check_usage(world, player.pubkey)
        await _each_notice_was_produced_once(world, player.pubkey, player.earlier_keys)
        await check_addon(world, player)
        await _only_downtime_bought_time(world, player)
        service = Service(await stored(world, Activity, player.pubkey), prices.of(player.pubkey))
        if not world.config.mode.bills_in_advance:
            await check_arrears(world, player)
            continue
        await _no_two_subscriptions_ran_at_once(world, player.pubkey)
        await _the_subscription_equals_the_relays(world, player.pubkey, service)
        await _whoever_asked_for_a_year_has_one(world, player)
        await _those_are_suspended_whom_the_rules_suspend(world, player)
        await _each_suspension_had_its_cause(world, player)
        await check_orders(world, player, service)
        await check_sharing(world, player)


async def own_findings(world):
    """What `audit` and `reconcile` would tell the operator, notes and coming price changes aside."""
    violations = [each for each in await audit(world.services) if each.check != "note"]
    differences = await world.daemon.reconcile(dry_run=True)
    return violations + [
        (tenant, line)
        for tenant, lines in differences.items()
        for line in lines
        if not line.startswith("price: ")
    ]


async def _no_invoice_was_collected_twice(world):
    collected = Counter()
    for bolt11 in world.lightning.invoices.values():
        if bolt11.paid_by not in (None, "outside"):
            collected[bolt11.description.split()[-1]] += 1
    for invoice in world.stripe_list("/v1/invoices", expand=["data.payments"]):
        by_card = [
            each
            for each in invoice["payments"]["data"]
            if each["status"] == "paid" and each["payment"]["type"] == "payment_intent"
        ]
        collected[invoice["id"]] += len(by_card) - (invoice["id"] in world.paid_by_hand)
    for payment in await stored(world, Payment):
        collected[payment.invoice_id] += (payment.method, payment.state) == ("balance", "applied")
    assert not [invoice for invoice, times in collected.items() if times > 1], "collected twice"


async def _no_two_subscriptions_ran_at_once(world, tenant):
    for earlier, later in pairwise(await world.subscriptions(tenant)):
        assert (earlier["ended_at"] or float("inf")) <= later["created"], (
            "a tenant has at most one subscription"
        )


async def _whoever_asked_for_a_year_has_one(world, player):
    subscription = await world.subscription(player.pubkey)
    if subscription and player.intervals and player.intervals[-1][1] == "year":
        assert interval_of(subscription) == "year", "going yearly starts a year"


async def _the_subscription_equals_the_relays(world, tenant, service):
    relays = await stored(world, Relay, tenant)
    subscription = await world.subscription(tenant)
    now = world.clock.now()
    unbilled = {x.resource for x in service.spans if x.status in FREE_TIME and x.start <= now < x.end}
    served = [each for each in relays if each.status == "active" and each.id not in unbilled]
    billed = Counter(each.plan for each in served if each.plan in PAID_PLANS)
    # Whether a plan that was theirs for nothing has a price by now is for the judge.
    free = [plan for plan in PAID_PLANS if 0 in service.prices.between(plan, 0, now + HOUR)]
    is_suspended = (await world.tenant(tenant)).suspended_at is not None
    if (await world.tenant(tenant)).addons and not is_suspended:
        billed["search"] = 1
    if not (subscription and subscription["status"] in ("incomplete", "paused")):  # not ours to change
        items = subscription["items"]["data"] if subscription else []
        items = [each for each in items if each["id"] not in world.foreign_items]
        quantities = sorted(each["quantity"] for each in items)  # their prices are for the judge
        assert any(
            quantities == sorted(count for plan, count in billed.items() if plan not in left_out)
            for size in range(len(free) + 1)
            for left_out in combinations(free, size)
        ), "the items are the active paid relays"
    for relay in relays:
        status = "delinquent" if is_suspended and service.prices.listed.at(now).get(relay.plan) else "active"
        assert relay.status == (status if relay.switched_on else "inactive")


async def _every_sat_is_on_an_invoice_or_in_a_balance(world, tenant):
    quotes = {quote.payment_hash: quote for quote in await stored(world, Quote)}
    received = Fraction()
    for bolt11 in world.lightning.invoices.values():
        if bolt11.settled_at is not None and quotes[bolt11.payment_hash].tenant == tenant:
            quote = quotes[bolt11.payment_hash]
            assert 0 <= bolt11.amount_sats - Fraction(quote.amount) / units_per_sat(world, quote) < 1
            received += quote.amount
    payments = {each.id: each for each in await stored(world, Payment, tenant)}
    on_invoices = Counter()
    for invoice in await world.invoices(tenant, "paid"):
        if is_own(invoice) or invoice["id"] in world.paid_outside:
            continue
        paid_by = world.stripe.call("GET", f"/v1/invoices/{invoice['id']}", expand=["payments"])["payments"]
        if any(each["payment"]["type"] == "payment_record" for each in paid_by["data"]):
            payment = payments[invoice["metadata"]["caravel_payment"]]
            assert (payment.state, payment.amount) == ("applied", invoice["amount_due"])
            on_invoices[payment.method] += payment.amount
    for invoice in await _own_invoices(world, tenant):
        if invoice.status == "paid" and invoice.amount_due:
            on_invoices[payments[invoice.payment_id].method] += invoice.amount_due
    applied = sum(each.amount for each in payments.values() if each.state != "returned")
    assert applied == on_invoices.total(), "each payment of ours settled its invoice"
    in_balance = -(await _balances(world, tenant))["lightning"]
    assert received == on_invoices["wallet"] + on_invoices["lightning"] + in_balance, "sats are accounted for"


async def _balances(world, tenant):
    found = await stored(world, Balance, tenant)
    return Counter({each.account: Fraction(each.microcents, MICROCENTS) for each in found})


async def _the_ledger_agrees_with_itself_and_with_stripe(world, tenant):
    balances, summed, unserved, taken_back = await _balances(world, tenant), Counter(), 0, 0
    for entry in await stored(world, Entry, tenant):
        amount = Fraction(entry.amount_microcents, MICROCENTS)
        summed.update({entry.from_account: -amount, entry.to_account: amount})
        unserved += amount * entry.source.startswith("unserved:")
        if entry.source.startswith(("period:", "refunded_twice:")):
            taken_back += max(0, -amount if entry.to_account == "cash" else amount)
    assert balances == summed
    assert all(left >= 0 for account, left in balances.items() if account.startswith("cpn_"))
    assert balances["cash"] >= -balances["usage"] - taken_back, "only usage and reversals overdraw"
    changes = await world.balance_changes(tenant)
    ours = [each for each in changes if each["metadata"].get("caravel_reference", "").startswith("spend_")]
    assert balances["stripe"] == -sum(each["amount"] for each in ours), "each transfer arrived once"
    in_stripe = await world.stripe_credit(tenant)
    if not world.config.mode.uses_stripe:  # a debit stays there, and nothing collects it
        in_stripe = max(0, in_stripe)
    assert (await world.funds(tenant)).stripe_credit == in_stripe
    void = {each["id"] for each in (*await world.invoices(tenant, "void"), *world.foreign_invoices())}
    items = await world.invoice_items(tenant)
    lines = [each for each in items if each["metadata"].get("caravel_reference", "").startswith("spend_")]
    in_lines = -sum(each["amount"] for each in lines if each["invoice"] not in void)
    own_lines = [
        line for each in await _own_invoices(world, tenant) if each.status != "void" for line in each.lines
    ]
    in_lines -= sum(line["amount"] for line in own_lines if (line["reference"] or "").startswith("spend_"))
    waiting = [each for each in await stored(world, Statement, tenant) if each.state in ("issued", "held")]
    in_lines += sum(coupon["amount"] for each in waiting for coupon in each.coupons)
    payments = await stored(world, Payment, tenant)
    paid = sum(each.amount for each in payments if (each.method, each.state) == ("balance", "applied"))
    assert balances["invoices"] == in_lines + paid - unserved, "credit that was spent is on an invoice"


async def _those_are_suspended_whom_the_rules_suspend(world, player):
    tenant, now = await world.tenant(player.pubkey), world.clock.now()
    unpaid = [each for each in await world.invoices(player.pubkey, "open") if not _is_processing(world, each)]
    debts = [each for each in unpaid if not is_first(each)]
    if any(
        max([asked_at(world, each), *world.bounces_of(each)]) + grace_of(each) < now - 4 * DAY
        for each in debts
    ):
        assert tenant.suspended_at is not None, "an overdue invoice suspends"
    if tenant.suspended_at is None:
        assert debts == unpaid, "a first invoice gets 23 hours"
    elif tenant.suspension_cause == "overdue":
        assert await world.invoices(player.pubkey, "open"), "paying everything restores"
    elif tenant.suspension_cause == "paused":
        last = (await world.subscriptions(player.pubkey))[-1]
        assert last["status"] == "paused" or last["ended_at"], "resuming restores"
    elif subscription := await world.subscription(player.pubkey):
        is_for_others = all(each["id"] in world.foreign_items for each in subscription["items"]["data"])
        is_debited = any(_is_processing(world, each) for each in await world.invoices(player.pubkey, "open"))
        is_waiting = subscription["status"] == "incomplete" or is_debited
        assert is_waiting or is_for_others, "a paid subscription restores"
    if tenant.suspension_cause == "disputed":
        disputes = await world.disputes(player.pubkey)
        assert any(each["status"] != "won" for each in disputes), "a dispute that is won ends"


def _is_processing(world, invoice):
    if is_own(invoice):
        return False
    expand = ["payments.data.payment.payment_intent"]
    payments = world.stripe.call("GET", f"/v1/invoices/{invoice['id']}", expand=expand)["payments"]["data"]
    return any(each["payment"].get("payment_intent", {}).get("status") == "processing" for each in payments)


async def _each_suspension_had_its_cause(world, player):
    invoices = [each for each in await world.invoices(player.pubkey) if not world.is_from_a_pause(each)]
    for activity in await stored(world, Activity, player.pubkey):
        if activity.activity_type != "tenant_suspended":
            continue
        at, cause = activity.created_at, activity.data["cause"]
        has_card = player.is_reliable and at < world.changed_mode_at
        assert not has_card, "a tenant with a good card is never suspended"
        if cause == "cancelled":
            assert any(moment <= at for moment in player.cancelled_at)
        elif cause == "disputed":
            assert any(each["created"] <= at for each in await world.disputes(player.pubkey))
        elif cause == "paused":
            ids = {each["id"] for each in await world.subscriptions(player.pubkey)}
            assert any(each.subscription in ids and each.start <= at for each in world.status_pauses)
        elif cause == "overdue":
            is_late = any(
                asked_at(world, each) + grace_of(each) <= at <= world.caught_up(min(at, settled_at(each)))
                for each in invoices
            )
            # A newcomer who was given grace has had their 23 hours, and gets no further week.
            is_late |= any(until <= at for _, until in player.graces) and any(
                is_first(each) and each["status"] == "void" and each["created"] <= at - 23 * HOUR
                for each in invoices
            )
            assert is_late or _in_debt_since(world, invoices, at) <= at - 7 * DAY, "an invoice gets its grace"
        else:
            firsts = [each for each in invoices if is_first(each) and _was_owed(each)]
            ran_out = any(each["created"] <= at - 23 * HOUR for each in firsts)
            assert ran_out or player.voided_by_hand or player.cancelled_at, "a first invoice gets 23 hours"


async def _only_downtime_bought_time(world, player):
    """Three days: of a trial whose end had not been announced, or of grace after long trouble of ours."""
    notices = [each for each in await stored(world, Notice) if each.kind == "trial_ending"]
    told = [each.created_at for each in notices if each.recipient in (player.pubkey, *player.earlier_keys)]
    for activity in await stored(world, Activity, player.pubkey):
        at, until = activity.created_at, activity.data.get("until")
        if activity.activity_type == "trial_extended":
            is_due = world.came_back_at(at) and min(told, default=at) >= at
            assert is_due and until == at + 3 * DAY, "only downtime lengthens a trial"
        elif activity.activity_type == "grace_given" and at not in dict(player.graces):
            assert world.had_trouble(at, at) and until == at + 3 * DAY, "only our trouble gives grace unasked"


def _was_owed(invoice):
    return invoice["amount_due"] or invoice["pre_payment_credit_notes_amount"]


def _in_debt_since(world, invoices, at):
    """Billing may take an hour to hear that something was settled, or longer while it is down."""
    since = at
    for invoice in reversed(invoices):
        lag = 0 if since == at else 3 * DAY
        if asked_at(world, invoice) <= since <= settled_at(invoice) + lag and _was_owed(invoice):
            since = asked_at(world, invoice)
    return since


async def _each_notice_was_produced_once(world, tenant, earlier_keys):
    notices = [each for each in await stored(world, Notice) if each.recipient == tenant]
    happened = Counter(each.activity_type for each in await stored(world, Activity, tenant))
    produced = Counter(each.kind for each in notices)
    applied = [each for each in await stored(world, Payment, tenant) if each.state == "applied"]
    assert (produced["suspended"], produced["restored"], produced["payment_due"], produced["deposit"]) == (
        happened["tenant_suspended"],
        happened["tenant_restored"],
        happened["invoice_failed"],
        happened["deposit_received"],
    )
    assert produced["order_failed"] == happened["order_failed"]
    assert produced["receipt"] == sum(each.method != "hand" for each in applied)
    assert all(each.ended_at is not None for each in notices)
    # A DM is sent again only when we died, froze or lost the database before we could note that it had gone.
    sent = sum(len(world.messages(key)) for key in (tenant, *earlier_keys))
    to_any_key = [each for each in await stored(world, Notice) if each.recipient in (tenant, *earlier_keys)]
    repeats = sent - sum(each.outcome == "sent" for each in to_any_key)
    assert 0 <= repeats <= world.dms_in_doubt, "a DM is sent once"
