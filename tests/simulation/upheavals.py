"""What happens to an installation once in years."""

from random import Random

from caravel_billing.base.clock import DAY, HOUR, MINUTE, add_months, month_start
from tests.simulation.rare_stories import rare_story
from tests.world import BAD_CARD

CHANCE = 0.2  # after each action of such a history
YEAR_SHARE = 0.3  # of such histories with meters
RETRIES_SECONDS = 16 * DAY  # after which Stripe has given up on an invoice


class Upheavals:
    def __init__(self, history, seed):
        self.history, self.world, self.random = history, history.world, Random(f"upheavals {seed}")
        config, self._kinds = self.world.config, []
        if rare_story(seed) != "upheavals":
            return
        if config.meters and config.mode.bills_in_advance:
            self._kinds = [self.lower_the_limit_on_statements]
        elif config.mode.bills_in_advance:
            self._kinds = [self.be_down_for_weeks] + [self.make_a_plan_free] * (not history.offers.kinds)

    @property
    def is_on(self):
        return bool(self._kinds)

    async def maybe_act(self):
        if self.is_on and self.random.random() < CHANCE:
            await self.history.do(self.random.choice(self._kinds), self.random.choice(self.history.players))

    async def maybe_see_a_year_of_usage(self):
        """Long enough for a pool's oldest entries to be folded into one."""
        if self.is_on and self.world.config.meters and self.random.random() < YEAR_SHARE:
            await self.world.advance(days=370)

    async def be_down_for_weeks(self, player):
        """Stripe tries a bad card until it gives up, and then does as its settings say."""
        world, history = self.world, self.history
        if player.is_reliable or not (renews_at := await history.renews_soon_at(player)):
            return None
        if not history.has_own_books:
            await history.add_card(player, BAD_CARD)
        await world.advance_to(renews_at - 30)
        world.pass_without_billing(RETRIES_SECONDS)
        await world.restart()
        return renews_at

    async def make_a_plan_free(self, _player):
        """Until a later change of price, if there is one."""
        return await self.history.set_price(self.random.choice(("basic", "growth")), 0)

    async def lower_the_limit_on_statements(self, _player):
        """While Stripe is down, so that the month's statements have no invoice yet."""
        world = self.world
        if world.config.usage.hold_above == 1:
            return None
        issued_at = add_months(month_start(world.clock.now()), 1) + world.config.usage.settle_at
        await world.advance_to(issued_at - MINUTE)
        world.take_down(world.stripe_line, HOUR)
        await world.advance(10 * MINUTE)
        world.pass_without_billing(HOUR)
        await world.restart({"usage.hold_above": 1})
        return issued_at
