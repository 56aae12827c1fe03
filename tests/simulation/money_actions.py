"""An admin refunds, forgives, corrects a balance or lifts a dispute's suspension, sending each twice."""

from collections import Counter
from random import Random

from caravel_billing.base.clock import DAY
from caravel_billing.base.errors import BillingError
from caravel_billing.operations.actions.action import Actor
from caravel_billing.operations.actions.debts import CorrectBalance, Forgive, LiftDispute
from caravel_billing.operations.actions.refund import Refund, refundable
from caravel_billing.store.records import Activity, Invoice, Notice
from caravel_billing.store.work_records import AdminAction
from caravel_billing.work import queue
from tests.simulation.charges import reference
from tests.simulation.faults import Crash
from tests.simulation.patient_worker import PatientWorker
from tests.simulation.selling import theirs
from tests.simulation.verdict import require

SHARE = 0.3  # of the histories
CHANCE = 0.4  # after each action of such a history


def draws_them(seed):
    return Random(f"money actions {seed}").random() < SHARE


class MoneyActions:
    def __init__(self, history, seed):
        self.history, self.world, self.random = history, history.world, Random(f"money draws {seed}")
        self.is_on = draws_them(seed)
        self.to_cards = Counter()  # by amount

    async def maybe_act(self):
        if self.is_on and self.random.random() < CHANCE:
            player = self.random.choice(self.history.players)
            is_disputed = (await self.world.tenant(player.pubkey)).suspension_cause == "disputed"
            kinds = [self.refund, self.forgive] * 3 + [self.correct_balance] + [self.lift] * 7 * is_disputed
            await self.history.do(self.random.choice(kinds), player)

    async def refund(self, player):
        world, random = self.world, self.random
        paid = [each for each in await theirs(world, Invoice, player) if each.status == "paid"]
        if not paid:
            return None
        invoice = random.choice(sorted(paid, key=lambda each: each.created_at)[-3:])
        if not (most := await world.db.read(refundable, world.config, invoice)):
            return None
        to = "card" if "card" in most and random.random() < 0.6 else random.choice(sorted(most))
        amount = max(1, most[to] * random.choice((100, 100, 50, 13)) // 100)
        if not (done := await self._send(Refund(invoice.id, amount, to, self._reason()))):
            return "refused"
        player.interfered_at.append(done.created_at)
        player.refunds.append((world.clock.now(), invoice.id, amount, to))
        player.given += amount * (to == "balance")
        self.to_cards[amount] += to == "card"
        return invoice.id, amount, to

    async def forgive(self, player):
        world = self.world
        if any(each.is_owed for each in await theirs(world, Invoice, player)):
            await world.advance(self.random.choice((0, 0, DAY, 9 * DAY)))
        if not (done := await self._send(Forgive(player.pubkey, self._reason()))):
            return None
        *_, told = (x for x in await theirs(world, Activity, player) if x.activity_type == "debt_forgiven")
        *_, dm = (
            x for x in await world.stored(Notice) if (x.recipient, x.kind) == (player.pubkey, "forgiven")
        )
        player.forgiven.update(told.data["invoices"])
        player.voided_by_hand.update(told.data["invoices"])
        player.interfered_at.append(done.created_at)
        player.promises.append((done.created_at, dm.facts["due_at"] or 0))
        return told.data, dm.facts["due_at"]

    async def correct_balance(self, player):
        amount = self.random.choice((70, 900, -70, -900))
        if await self._send(CorrectBalance(player.pubkey, amount, self._reason())):
            player.given += amount
            return amount
        return "refused"

    async def lift(self, player):
        if done := await self._send(LiftDispute(player.pubkey, self._reason())):
            player.interfered_at.append(done.created_at)
        return bool(done)

    async def check(self):
        """At rest."""
        world = self.world
        made = Counter(each["amount"] for each in world.stripe_list("/v1/refunds") if reference(each))
        refused = [each for each in await world.stored(AdminAction) if each.action == "refund_refused"]
        asked = self.to_cards - Counter(each.details["amount"] for each in refused)
        require(made == asked, "each refund to a card is made once", made, asked)
        for player in self.history.players:
            for since, until in player.promises:
                await self._check_promise(player, since, until)

    async def _check_promise(self, player, since, until):
        for invoice in await theirs(self.world, Invoice, player):
            at = invoice.due_at or invoice.created_at
            is_for_plans = invoice.reason in ("first", "renewal", "arrears") and invoice.amount_due
            is_changed = any(since <= each <= at for each in player.changed_at)
            is_changed |= sum(since <= each <= at for each in player.interfered_at) > 1
            is_changed |= "own price" in self.history.offers.kinds  # at no price, a subscription ends
            is_early = is_for_plans and since <= invoice.created_at and at < until and not is_changed
            # One that was already on its way to Stripe is voided before anyone is asked to pay it.
            is_dropped = invoice.status == "void" and not (invoice.tried_at or invoice.failed_at)
            is_let_off = is_dropped or invoice.id in player.forgiven
            require(not is_early or is_let_off, "forgiving buys the time it says", invoice.id)

    def _reason(self):
        return f"Request {len(self.history.story)}"

    async def _send(self, action):
        """Gives its line of the security log, if it happened."""
        world = self.world
        for _ in range(2):
            world._in_pass = True
            try:
                await action.perform(world.services, PatientWorker(world), Actor("operator", action.reason))
            except* (BillingError, Crash):
                world.seen["restarts"] += world.is_dead
            finally:
                world._in_pass = world.is_dead = False
        await world.db.write(queue.release_all)
        lines = [x for x in await world.stored(AdminAction) if x.details.get("reason") == action.reason]
        require(len(lines) <= 1, "an action happens once", action)
        world.seen[f"admin's {type(action).__name__}"] += len(lines)
        return lines[0] if lines else None
