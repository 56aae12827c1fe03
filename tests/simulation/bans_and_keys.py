"""An admin bans relays, gives grace and transfers tenants. Most histories draw nothing here."""

import math
from random import Random

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.operations.actions.action import Actor
from caravel_billing.operations.actions.bans import Ban, Unban
from caravel_billing.operations.actions.grace import Grace
from caravel_billing.operations.actions.transfer import Transfer
from caravel_billing.store.records import Activity
from tests.simulation.patient_worker import PatientWorker
from tests.simulation.service import Service
from tests.simulation.verdict import require
from tests.world import pubkey_of

SHARE = 1 / 5  # of the histories
CHANCE = 0.4  # after each other action of such a history


def is_drawn(seed):
    return Random(f"whether bans and keys {seed}").random() < SHARE


class BansAndKeys:
    def __init__(self, history, seed):
        self.history, self.world, self.random = history, history.world, Random(f"bans and keys {seed}")
        self.chance = CHANCE * is_drawn(seed)
        self.bans = []  # each a relay, since when, and until when

    async def maybe_act(self):
        if self.random.random() < self.chance:
            action = self.random.choice(
                (self.ban, self.unban, self.grace, self.grace, self.grace, self.transfer)
            )
            await self.history.do(action, self.random.choice(self.history.players))

    async def ban(self, player):
        relay = await self.world.relay(self.random.choice(player.relays))
        if relay.id in self._banned():
            return None
        await self._perform(Ban(relay.id, "Spam"))
        self.bans.append([relay.id, now := self.world.clock.now(), math.inf])
        player.changes.append((now, relay.id, relay.plan, False))
        player.changed_at.append(now)
        return relay.id

    async def unban(self, player):
        for relay, ban in self._banned().items():
            if relay in player.relays:
                await self._perform(Unban(relay))
                ban[2] = self.world.clock.now()
                return relay
        return None

    async def grace(self, player):
        now = self.world.clock.now()
        until = now + self.random.choice((2 * HOUR, 2 * DAY, 5 * DAY, 8 * DAY))
        await self._perform(Grace(player.pubkey, until))
        player.graces = [(since, min(end, now)) for since, end in player.graces] + [(now, until)]
        return until

    async def transfer(self, player):
        old, new = player.pubkey, pubkey_of(f"after {player.pubkey}")
        await self._perform(Transfer(old, new))
        player.pubkey, player.earlier_keys = new, [*player.earlier_keys, old]
        self.history.prices.follow(old, new)
        self.world.deleted_customers[new] = self.world.deleted_customers.pop(old, [])
        return new[:6]

    async def check(self):
        activities = await self.world.stored(Activity)
        for player in self.history.players:
            theirs = [each for each in activities if each.tenant == player.pubkey]
            for span in Service(theirs, self.history.prices.of(player.pubkey)).spans:
                for relay, since, until in self.bans:
                    overlaps = span.resource == relay and max(since, span.start) < min(until, span.end)
                    require(not overlaps, "a banned relay is off", span, since)
            for each in theirs:
                if each.activity_type == "tenant_suspended" and each.data["cause"] in (
                    "overdue",
                    "first_invoice",
                ):
                    is_early = any(since < each.created_at < until for since, until in player.graces)
                    require(not is_early, "grace holds a suspension off", each, player.graces)
            left = [each for each in activities if each.tenant in player.earlier_keys]
            require(not left, "nothing happens under an old key", left)

    def _banned(self):
        return {each[0]: each for each in self.bans if each[2] == math.inf}

    async def _perform(self, action):
        world, actor = self.world, Actor("operator", key=str(len(self.history.story)))
        with world.without_faults():
            for _ in range(2):
                await action.perform(world.services, PatientWorker(world), actor)
