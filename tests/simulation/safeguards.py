"""Ways to take one safeguard out of the real code, to show that the simulation would notice."""

from dataclasses import replace
from unittest.mock import patch

from sqlalchemy import bindparam, select

from caravel_billing.core.collection import by_wallet, payments
from caravel_billing.core.subscriptions import corrections
from caravel_billing.gateways.lightning import PayOutcome
from caravel_billing.gateways.stripe import parsing
from caravel_billing.gateways.stripe.calls import StripeCalls
from caravel_billing.store.query import Query
from caravel_billing.store.records import Quote, Subscription
from caravel_billing.store.transaction import Tx
from caravel_billing.store.work_records import work
from caravel_billing.work import intents, queue

_DUE_THOUGH_TAKEN = Query(
    select(work.c.kind, work.c.key, work.c.failures)
    .where(work.c.due_at_ms <= bindparam("now_ms"))
    .order_by(work.c.due_at_ms)
    .limit(bindparam("limit"))
)


def without_hold(stack):
    post, parse = StripeCalls.post, parsing.invoice

    async def post_without_it(self, path, params, key):
        return await post(self, path, {name: v for name, v in params.items() if name != "auto_advance"}, key)

    stack.enter_context(patch.object(StripeCalls, "post", post_without_it))
    stack.enter_context(patch.object(parsing, "invoice", lambda *args: replace(parse(*args), held=True)))


def without_stored_key(stack):
    intend = intents._intend

    def with_a_new_key(tx, purpose, params):
        intents.forget(tx, purpose)
        return intend(tx, purpose, params)

    stack.enter_context(patch.object(intents, "_intend", with_a_new_key))


def without_operators_check(stack):
    note = by_wallet._note_reply

    def believe(tx, attempt, reply):
        note(tx, attempt, reply)
        quote = tx.get(Quote, attempt.target)
        if reply.outcome is PayOutcome.CLAIMS_PAID:
            quote = replace(quote, paid_at=tx.now, check_at=None, received_msats=quote.amount_sats * 1000)
            tx.save(quote)
            payments.receive(tx, quote)

    stack.enter_context(patch.object(by_wallet, "_note_reply", believe))


def without_waiting(stack):
    note = by_wallet._note_reply

    def take_for_failed(tx, attempt, reply):
        is_unknown = reply.outcome is PayOutcome.UNKNOWN
        note(tx, attempt, replace(reply, outcome=PayOutcome.REFUSED) if is_unknown else reply)

    stack.enter_context(patch.object(by_wallet, "_note_reply", take_for_failed))


def without_comparison(stack):
    async def book_nothing(subscription, context):
        await context.write(Tx.change, Subscription, subscription.id, comparison_due=False)

    stack.enter_context(patch.object(corrections, "_compare", book_nothing))


def without_lease(stack):
    """A job's subject can be taken by another, and whoever had it goes on writing."""
    release = queue.release

    def release_whoever_holds_it(tx, lease, *args):
        release(tx, replace(lease, token=queue.work_of(tx, lease.kind, lease.key).lease), *args)

    stack.enter_context(patch.object(queue, "_CLAIMABLE", [queue._CLAIMABLE[0], _DUE_THOUGH_TAKEN]))
    stack.enter_context(patch.object(queue, "check_held", lambda tx, lease: None))
    stack.enter_context(patch.object(queue, "release", release_whoever_holds_it))


REMOVALS = {
    "hold": without_hold,
    "stored-key": without_stored_key,
    "operators-check": without_operators_check,
    "waiting": without_waiting,
    "comparison": without_comparison,
    "lease": without_lease,
}
