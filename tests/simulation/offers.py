"""The other ways to sell: in advance, in sats, by the year, with trials, privately, at a tenant's price."""

from random import Random

from caravel_billing.base.clock import DAY, HOUR
from caravel_billing.base.errors import BillingError
from caravel_billing.core.fair_bill.price_changes import set_own_price
from caravel_billing.core.selling import intervals
from caravel_billing.core.tenants.commands import Commands
from tests.simulation.service import MONTHS_CHARGED
from tests.simulation.verdict import require

SHARE = 1 / 3  # of the histories
CHANCE = 0.25  # of each kind of action, after each other action of such a history


class Offers:
    """What one history sells, and what people do about it. Most histories draw nothing here."""

    def __init__(self, seed, setup):
        self.random = random = Random(f"offers {seed}")
        self.kinds, self.trials, self.settings = [], {}, {}
        self.history = None  # it is made from these settings
        if random.random() >= SHARE:
            return
        in_arrears = setup.get("billing.mode") == "arrears"
        self.kinds = [each for each in ("trial", "private", "own price") if random.random() < 0.5]
        self.kinds += [each for each in ("advance", "yearly") if random.random() < 0.55 and not in_arrears]
        if "advance" in self.kinds:
            self.settings["billing.mode"] = "advance"
        if (in_arrears or "advance" in self.kinds) and random.random() < 0.5:
            self.kinds.append("sat")
            self.settings["billing.currency"] = "sat"
        if "trial" in self.kinds:
            plans = random.choice((["basic"], ["growth"], ["basic", "growth"]))
            self.trials = {plan: random.choice((2, 14, 14, 40)) * DAY for plan in plans}

    def listed(self, plan, amount):
        """Its entry in the configuration."""
        entry = {"id": plan, "amount": amount}
        if "yearly" in self.kinds and MONTHS_CHARGED[plan] != 12:
            entry["yearly_amount"] = MONTHS_CHARGED[plan] * amount
        if plan in self.trials:
            entry["trial"] = f"{self.trials[plan] // DAY}d"
        if "private" in self.kinds and plan == "growth":
            entry["public"] = False
        return entry

    async def maybe_act(self):
        history = self.history
        actions = {
            "advance": self.pay_by_hand,
            "private": self.ask_for_a_private_plan,
            "own price": self.set_own_price,
            "yearly": self.choose_interval,
        }
        for kind in self.kinds:
            if kind in actions and self.random.random() < CHANCE:
                await history.do(actions[kind], self.random.choice(history.players), history)

    async def pay_by_hand(self, player, history):
        """Sometimes in the days before a renewal, which is then paid early."""
        world = history.world
        if (renews_at := await history.renews_at(player)) and renews_at < world.clock.now() + 12 * DAY:
            await world.advance_to(renews_at - 4 * DAY)
        await history.do(history.resume, player)
        await world.advance(30)
        return await history.pay_from_link(player)

    async def ask_for_a_private_plan(self, player, history):
        commands, name = Commands(history.world.services, by_tenant=True), f"p{len(history.story)}"
        relay = await history.world.relay(self.random.choice(player.relays))
        try:
            if relay.plan == "growth" or self.random.random() < 0.5:
                await commands.create_relay(tenant=player.pubkey, subdomain=name, plan="growth", id=name)
            else:
                await commands.update_relay(relay.id, plan="growth")
        except BillingError:
            return "refused"
        return require(False, "a tenant cannot choose a private plan", player.pubkey)

    async def set_own_price(self, player, history):
        world, random = history.world, self.random
        plan, amount = random.choice(("basic", "growth")), random.choice((None, None, 0, 0, 200, 1200))
        world.pass_without_billing(1)  # so that nothing else shares its second
        since = world.clock.now() + random.choice((0, 0, 3 * DAY + 11, 10 * DAY + 11))
        await world.db.write(set_own_price, player.pubkey, plan, amount, since)
        history.prices.set_own(player.pubkey, plan, amount, since, world.clock.now())
        world.pass_without_billing(1)
        return plan, amount, since

    async def choose_interval(self, player, history):
        is_yearly = bool(player.intervals) and player.intervals[-1][1] == "year"
        world, interval = (
            history.world,
            self.random.choice(("year", "month", "month" if is_yearly else "year")),
        )
        await world.db.write(intervals.choose, world.config, player.pubkey, interval)
        player.intervals.append((world.clock.now(), interval))
        player.interfered_at.append(world.clock.now())
        return interval

    async def maybe_see_a_year_out(self, history):
        """Not with meters, whose daily work would make it slow."""
        world = history.world
        if "yearly" in self.kinds and not world.config.meters and self.random.random() < 0.4:
            renewals = [await history.renews_at(each) or 0 for each in history.players]
            await world.advance_to(max(renewals) + HOUR)
