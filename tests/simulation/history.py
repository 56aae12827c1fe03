"""One history: months of what tenants and the operator might do, under faults, and then a quiet time."""

import inspect
from contextlib import suppress
from dataclasses import dataclass, field, replace
from random import Random

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.base.errors import BillingError
from caravel_billing.base.locks import NamedLocks
from caravel_billing.core.collection.deposits import request_deposit
from caravel_billing.core.collection.quotes import manual_quote
from caravel_billing.core.credit import coupons, gifts
from caravel_billing.core.invoices.reading import list_invoices
from caravel_billing.core.selling import addons
from caravel_billing.core.subscriptions.customers import portal_url
from caravel_billing.gateways.payment_verifier import PaymentVerifier
from caravel_billing.sandbox.dialects import DIALECTS
from caravel_billing.sandbox.lightning import BEHAVIOURS
from caravel_billing.sandbox.stripe.refusals import Refusal
from caravel_billing.store.order_records import Order
from tests.simulation import invariants
from tests.simulation.bans_and_keys import BansAndKeys
from tests.simulation.charges import TAX_PERCENT
from tests.simulation.errands import Errands, settings_for_errands
from tests.simulation.imports import Imports
from tests.simulation.judge import judge
from tests.simulation.mode_changes import ModeChanges, changes_mode
from tests.simulation.money_actions import MoneyActions
from tests.simulation.offers import Offers
from tests.simulation.others import Others
from tests.simulation.own_books import OwnBooksWorld
from tests.simulation.rare_stories import RARE_STORIES
from tests.simulation.service import PriceList
from tests.simulation.shared_account import SharedWorld
from tests.simulation.tax_changes import TaxChanges
from tests.simulation.upheavals import Upheavals
from tests.world import BAD_CARD, GOOD_CARD, open_world, wallet_url

CHANCES = {
    "crash": 0.003,
    "commit refused": 0.003,
    "commit's answer lost": 0.003,
    "stripe": 0.02,
    "stripe creation": 0.3,
    "webhook dropped": 0.15,
    "webhook repeated": 0.1,
    "webhook late": 0.15,
    "meddling": 0.02,
    "outage after a payment": 0.15,
    "outage in a renewal": 0.4,
    "crash after a write": 0.02,
    "creation overtaken": 0.15,
    "overlap": 0.003,
    "overlap at a write": 0.03,
    "freeze": 0.002,
}
PAUSES = (0, 1, 3, MINUTE, 12 * MINUTE, 2 * HOUR, 22 * HOUR, 2 * DAY, 6 * DAY, 9 * DAY, 20 * DAY)
CARDS = (
    GOOD_CARD,
    GOOD_CARD,
    BAD_CARD,
    "pm_card_authenticationRequired",
    "pm_card_doNotTryAgain",
    "pm_card_processing",
)
RISKY_WALLETS = ("ok", "pays-late", "pays-late", "pays-late", "pays-silently", "claims-paid")
PLANS = ("basic", "basic", "growth", "free")
FIRST_PRICES = {"basic": 500, "growth": 2500, "search": 900}
LATER_PRICES = {"basic": (300, 500, 1000), "growth": (1500, 2500, 5000), "search": (400, 900, 1300)}
WITH_USAGE = {
    "usage.tick": "24h",
    "meters": [
        {"id": "storage_bytes", "kind": "gauge", "pricing": "hourly"},
        {"id": "calls", "kind": "counter", "pricing": "per_unit", "price": "0.001"},
        {"id": "searches", "kind": "counter", "pricing": "credits", "price": "1"},
    ],
}
WITH_ADDON = {"addons": [{"id": "search", "amount": 900}]}
IN_ARREARS = {"billing.mode": "arrears", **WITH_ADDON}
PAYMENT_FIRST = {"billing.payment_first": True, **WITH_ADDON}
SETUPS = (*({}, IN_ARREARS, PAYMENT_FIRST, WITH_ADDON) * 3, {}, {}, WITH_USAGE, IN_ARREARS | WITH_USAGE)
TAXED_FROM_SEED = 1_000_000
ACTIONS = 22
SIDE_STORIES = ("others", "offers", "bans_and_keys", "money_actions", "errands", *RARE_STORIES)
# What shrinking can leave out. Each turn throws its own dice, so that the rest stay much as they were.
PARTS = ("tenant2", "tenant3", "steady", *SIDE_STORIES, *CHANCES, *(f"turn{each}" for each in range(ACTIONS)))
QUIET_DAYS = 12  # a card can process for three, and then the grace is seven


@dataclass
class Player:
    pubkey: str
    is_reliable: bool  # has a good card from first to last, and no one ends their subscription
    relays: list[str] = field(default_factory=list)
    changes: list[tuple] = field(default_factory=list)  # when, which relay, its plan, and whether it is on
    addon_asked_at: float = float("inf")
    calls: int = 0  # those made on a paid plan
    given: int = 0  # in gifts and coupons
    had_a_slow_card: bool = False
    changed_at: list[int] = field(default_factory=list)  # a relay or an add-on
    interfered_at: list[int] = field(default_factory=list)  # a cancellation, void, refund or the like
    cancelled_at: list[int] = field(default_factory=list)
    voided_by_hand: set[str] = field(default_factory=set)
    decided_at: dict[str, int] = field(default_factory=dict)  # each dispute
    intervals: list[tuple] = field(default_factory=list)  # when they chose which
    graces: list[tuple] = field(default_factory=list)  # from when, and until when
    earlier_keys: list[str] = field(default_factory=list)
    refunds: list[tuple] = field(default_factory=list)  # an admin's: when, the invoice, how much and where to
    forgiven: set[str] = field(default_factory=set)  # invoices
    promises: list[tuple] = field(default_factory=list)  # when they were forgiven, and when more is due
    exemptions: list[tuple] = field(default_factory=lambda: [(0, False)])  # from tax: when, and whether


def catalog(setup, prices, offers):
    credits = {"credits": 1000} if "meters" in setup else {}
    basic, growth, search = (offers.listed(id, prices[id]) for id in ("basic", "growth", "search"))
    return {"plans": [{"id": "free"}, basic | credits, growth], "addons": [search] * ("addons" in setup)}


async def run_history(seed, database_url, story=None, parts=PARTS):
    """Raises if an invariant breaks. Gives how often each fault struck. `story` collects what was done."""
    setup = SETUPS[seed % len(SETUPS)]
    offers = Offers(seed, setup)
    config = setup | offers.settings | settings_for_errands(seed) | catalog(setup, FIRST_PRICES, offers)
    if seed >= TAXED_FROM_SEED and setup.get("billing.mode") != "arrears" and "meters" not in setup:
        config["invoicing.tax_percent"] = TAX_PERCENT
    kind = OwnBooksWorld if "advance" in offers.kinds or changes_mode(seed, setup) else SharedWorld
    async with open_world(database_url, seed=seed, config=config, kind=kind) as world:
        world.story = [] if story is None else story
        history = History(world, setup, offers, seed, world.story)
        await history.play(parts)
        await invariants.check_at_rest(world, history.players, history.prices)
        await history.bans_and_keys.check()
        await history.money_actions.check()
        await history.imports.check()
        await history.tax_changes.check()
        findings = await invariants.own_findings(world)
        await history.end_every_subscription()
        for player in history.players:
            await judge(world, player, history.prices)
        # Last, so that the judge is not spared a fault because billing's own checks saw it too.
        findings += await invariants.own_findings(world)
        assert findings == [], findings
        return world.seen


class History:
    def __init__(self, world, setup, offers, seed, story):
        self.world, self.setup, self.random, self.story = world, setup, Random(f"history {seed}"), story
        self.others = Others(self, Random(f"others {seed}"))
        self.money_actions = MoneyActions(self, seed)
        self.offers = offers
        offers.history = self
        if offers.kinds:
            self.others.kinds = []
            story.append((world.clock.now(), "operator", "offers", (offers.kinds, offers.trials)))
        self.prices = PriceList(FIRST_PRICES, offers.trials)
        self.players, self.steady = [], []
        self.errands = Errands(self, seed)
        self.seed = seed
        self.bans_and_keys = BansAndKeys(self, seed)
        self.imports = Imports(self, seed)
        self.mode_changes = ModeChanges(self, seed)
        self.tax_changes = TaxChanges(self, seed)
        self.upheavals = Upheavals(self, seed)
        if self.mode_changes.is_on or self.tax_changes.is_on:
            self.others.kinds = []

    @property
    def has_own_books(self):
        return self.world.config.billing.mode == "advance"

    @property
    def everyone(self):
        return self.players + self.steady

    async def play(self, parts):
        world, random = self.world, self.random
        world.our_wallet.behaviour = random.choice(DIALECTS)
        self.story.append((world.clock.now(), "operator", "has a wallet", world.our_wallet.behaviour))
        for number in range(1, random.choice((1, 2, 2, 3)) + 1):
            if number == 1 or f"tenant{number}" in parts:
                self._reseed(f"tenant{number}")
                await self._join()
        if world.config.mode.uses_stripe and "steady" in parts:
            self.steady = [await self._join_steady()]
        self._reseed("faults")
        # Faults come in different mixes, or the commonest would hide the rest.
        for name, chance in CHANCES.items():
            world.chances[name] = chance * random.choice((0, 1, 1, 2)) * (name in parts)
        world.meddle = lambda: self._act(MEDDLING)
        ends_at = world.clock.now() + 65 * DAY
        is_moving_in = self.imports.is_on and "imports" in parts
        for player in self.players:
            await self.do(self.imports.import_relay if is_moving_in else self.add_relay, player)
        for player in self.steady:
            await self.do(self.add_relay, player, "basic")
        await world.advance(random.choice((0, 30, 30)))
        await self._answer_as_the_platform()
        for turn in (each for each in parts if each.startswith("turn")):
            self._reseed(turn)
            await world.advance(random.choice(PAUSES))
            await self._act(WEIGHTS)
            if world.config.meters:
                await self.do(self.report_usage, random.choice(self.players))
            if world.config.billing.payment_first:
                await world.advance(30)
            await self._answer_as_the_platform()
            for name in (each for each in SIDE_STORIES if each in parts):
                await getattr(self, name).maybe_act()
            await invariants.check_always(world, self.players)
        self._reseed("end")
        self.players, self.steady = self.everyone, []
        await world.advance_to(ends_at)
        world.chances.clear()
        self.others.finish()
        await self.mode_changes.finish()
        await self.offers.maybe_see_a_year_out(self)
        await self.upheavals.maybe_see_a_year_of_usage()
        await world.advance(days=QUIET_DAYS)
        await invariants.come_to_rest(world, self.players)

    async def end_every_subscription(self):
        """A period's cost is final only once it has ended."""
        world = self.world
        self.others.cancel_what_is_still_paused()
        for player in self.players:
            may_begin_one = self.offers.kinds or self.imports.is_on  # as free time ends
            if (may_begin_one and world.config.mode.bills_in_advance) or await world.subscription(
                player.pubkey
            ):
                for relay in player.relays:
                    if (await world.relay(relay)).status in ("active", "pending"):
                        await self._note(player, world.commands.deactivate_relay(relay))
                if (await world.tenant(player.pubkey)).addons:
                    await self.toggle_addon(player)
                self.story.append((world.clock.now(), player.pubkey[:6], "leaves", None))
        await world.advance(HOUR)
        if world.foreign_items:
            self.others.cancel_what_was_kept_for_an_item()
            await world.advance(HOUR)
        await invariants.come_to_rest(world, self.players)

    def _reseed(self, part):
        for name in ("world", *SIDE_STORIES):
            getattr(self, name).random.seed(f"{name} {self.seed} {part}")
        self.random.seed(f"history {self.seed} {part}")

    async def _join(self):
        player = Player(await self.world.add_tenant(), is_reliable=self.random.random() < 0.35)
        self.players.append(player)
        if player.is_reliable or self.random.random() < 0.5:
            await self.do(self.add_card, player)
        if self.random.random() < 0.7:
            await self.do(self.add_wallet, player)
        if player.is_reliable and self.has_own_books:  # there are no cards, and any wallet may be replaced
            player.is_reliable = False
            await self.world.add_wallet(player.pubkey, sats=10**8)

    async def _join_steady(self):
        """One who just renews, and has both a card and a full wallet, so could be collected from twice."""
        self._reseed("steady")
        player = Player(await self.world.add_tenant(), is_reliable=True)
        await self.do(self.add_card, player)
        await self.do(self.add_wallet, player, 10**7, self.random.choice(RISKY_WALLETS))
        return player

    async def _act(self, weights):
        (name,) = self.random.choices(list(weights), list(weights.values()))
        await self.do(getattr(self, name), self.random.choice(self.players))

    async def do(self, action, player, *details):
        with suppress(BillingError, Refusal):  # people are told no, and meet outages
            result = action(player, *details)
            detail = await result if inspect.isawaitable(result) else result
            self.tell(player, action.__name__, detail)

    def tell(self, player, action, detail):
        self.story.append((self.world.clock.now(), player.pubkey[:6], action, detail))

    async def _note(self, player, command):
        relay = await command
        player.changes.append((self.world.clock.now(), relay.id, relay.plan, relay.switched_on))
        player.changed_at.append(self.world.clock.now())

    async def _answer_as_the_platform(self):
        """Mostly it sets a relay up; sometimes it fails, or says nothing."""
        for order in await self.world.stored(Order):
            luck = self.random.random() if order.state == "provisioning" else 1
            if luck < 0.7:
                await self.world.commands.complete_relay_sync(order.relay)
            elif luck < 0.85:
                await self.world.commands.fail_relay_sync(order.relay, "No room.")

    async def _an_open_invoice(self, player):
        found = await self.world.invoices(player.pubkey, "open")
        return self.random.choice(found)["id"] if found else None

    async def renews_at(self, player):
        subscription = await self.world.subscription(player.pubkey)
        return subscription and subscription["items"]["data"][0]["current_period_end"]

    async def renews_soon_at(self, player):
        """Waiting out every year would be slow."""
        renews_at = await self.renews_at(player)
        return renews_at if renews_at and renews_at < self.world.clock.now() + 70 * DAY else None

    def _web_services(self):
        """Those of another daemon, as a person may act in the middle of this one's call."""
        world, verifier = self.world, self.world.services.verifier
        if verifier._turns.locked():
            verifier = PaymentVerifier(world.operator_wallet, world.clock)
        return replace(world.services, locks=NamedLocks(), verifier=verifier)

    async def _pay_at_once(self, invoice):
        if self.has_own_books:
            self.world.lightning.pay_from_outside((await manual_quote(self._web_services(), invoice)).bolt11)
        else:
            self.world.stripe.pay_hosted_invoice(invoice)
            self.world.paid_by_hand.add(invoice)

    def _pay_some_time(self, bolt11):
        def pay():
            with suppress(BillingError):
                self.world.lightning.pay_from_outside(bolt11)

        self.world.later(self.random.choice((0, 0, 20, 50 * MINUTE, HOUR - 1, 2 * HOUR)), pay)

    # What tenants do

    async def add_relay(self, player, plan=None):
        name, plan = f"r{len(self.story)}", plan or self.random.choice(PLANS)
        await self._note(
            player, self.world.commands.create_relay(tenant=player.pubkey, subdomain=name, plan=plan, id=name)
        )
        player.relays.append(name)
        return name, plan

    async def add_many_relays(self, player):
        for _ in range(self.random.choice((3, 6))):
            await self.do(self.add_relay, player, "growth")

    async def change_plan(self, player, relay=None):
        relay, plan = relay or self.random.choice(player.relays), self.random.choice(PLANS)
        await self._note(player, self.world.commands.update_relay(relay, plan=plan))
        return relay, plan

    async def switch(self, player):
        relay, commands = await self.world.relay(self.random.choice(player.relays)), self.world.commands
        switch = commands.deactivate_relay if relay.switched_on else commands.activate_relay
        await self._note(player, switch(relay.id))
        return relay.id, "off" if relay.switched_on else "on"

    async def start_afresh(self, player):
        for relay in player.relays:
            if (await self.world.relay(relay)).status in ("active", "pending"):
                await self._note(player, self.world.commands.deactivate_relay(relay))
        await self.world.advance(HOUR)
        return await self.add_relay(player, "growth")

    async def add_wallet(self, player, sats=None, behaviour=None):
        wallet = self.world.lightning.add_wallet(
            sats or self.random.choice((0, 6_000, 10**7, 10**7)),
            behaviour or self.random.choice((*BEHAVIOURS, "pays-late")),
        )
        self.world.tenant_wallets.ids_by_url[wallet_url(wallet.id)] = wallet.id
        await self.world.commands.set_wallet(player.pubkey, wallet_url(wallet.id))
        return wallet.behaviour, wallet.balance_sats

    async def remove_wallet(self, player):
        await self.world.commands.set_wallet(player.pubkey, "")

    async def add_card(self, player, card=None):
        card = card or (GOOD_CARD if player.is_reliable else self.random.choice(CARDS))
        session_id = (await portal_url(self.world.services, player.pubkey, None)).rpartition("/")[2]
        self.world.stripe.add_card_in_portal(session_id, card)
        player.had_a_slow_card |= card == "pm_card_processing"
        return card

    async def toggle_addon(self, player):
        wanted = not (await self.world.tenant(player.pubkey)).addons
        await self.world.db.write(addons.choose, self.world.config, player.pubkey, "search", wanted=wanted)
        player.addon_asked_at = min(player.addon_asked_at, self.world.clock.now())
        player.changed_at.append(self.world.clock.now())
        return wanted

    async def resume(self, player):
        await self.world.commands.resume(player.pubkey)

    async def pay_from_link(self, player):
        owed = [each.id for each in await self.world.db.read(list_invoices, player.pubkey) if each.is_owed]
        if invoice := owed and self.random.choice(owed):
            self._pay_some_time((await manual_quote(self._web_services(), invoice)).bolt11)
        return invoice

    async def pay_on_stripes_page(self, player):
        if invoice := await self._an_open_invoice(player):
            await self._pay_at_once(invoice)
        return invoice

    async def pay_all_once_suspended(self, player):
        if await self.world.invoices(player.pubkey, "open"):
            await self.world.advance(days=8)
            if self.world.config.addons and self.random.random() < 0.5:  # it then awaits a payment
                await self.do(self.toggle_addon, player)
        for invoice in await self.world.invoices(player.pubkey, "open"):
            await self._pay_at_once(invoice["id"])
        await self.world.advance(3 * HOUR)

    async def pay_a_renewal_late(self, player):
        if not player.is_reliable and (renews_at := await self.renews_soon_at(player)):
            await self.remove_wallet(player)
            if not self.has_own_books:
                await self.add_card(player, BAD_CARD)
            await self.world.advance_to(renews_at + DAY)
            await self.pay_all_once_suspended(player)

    async def deposit(self, player):
        amount = self.random.choice((130, 500, 2000, 6000))
        self._pay_some_time((await request_deposit(self._web_services(), player.pubkey, amount)).bolt11)
        return amount

    async def cancel(self, player):
        if self.has_own_books:
            return None
        if not player.is_reliable and (subscription := await self.world.subscription(player.pubkey)):
            how = {option: self.random.random() < 0.4 for option in ("prorate", "invoice_now")}
            self.world.stripe.call("DELETE", f"/v1/subscriptions/{subscription['id']}", **how)
            player.cancelled_at.append(self.world.clock.now())
            player.interfered_at.append(self.world.clock.now())
            return subscription["id"], how
        return None

    # What the operator does, and what happens to them

    async def gift(self, player):
        terms = {"amount": self.random.choice((70, 480, 3000)), "reason": "Thanks", "admin": "operator"}
        await self.world.db.write(gifts.give, player.pubkey, key=str(len(self.story)), **terms)
        player.given += terms["amount"]
        return terms["amount"]

    async def coupon(self, player):
        terms = {"amount": self.random.choice((200, 500, 5500)), "periods": self.random.choice((1, 2))}
        await self.world.db.write(coupons.create, player.pubkey, description="", admin="operator", **terms)
        player.given += terms["amount"]
        return terms

    async def void(self, player):
        if not (player.is_reliable or self.has_own_books) and (
            invoice := await self._an_open_invoice(player)
        ):
            self.world.stripe.call("POST", f"/v1/invoices/{invoice}/void")
            player.voided_by_hand.add(invoice)
            player.interfered_at.append(self.world.clock.now())
            return invoice
        return None

    async def change_a_price(self, _player):
        plan = self.random.choice(("basic", "growth", *(["search"] * ("addons" in self.setup))))
        return await self.set_price(plan, self.random.choice(LATER_PRICES[plan]))

    async def set_price(self, plan, amount):
        self.world.pass_without_billing(1)  # so that nothing else shares its second
        self.prices.change(now := self.world.clock.now(), plan, amount)
        await self.world.restart(catalog(self.setup, self.prices.at(now), self.offers))
        self.world.pass_without_billing(1)
        return plan, amount

    async def change_a_price_before_renewal(self, player):
        if renews_at := await self.renews_soon_at(player):
            await self.world.advance_to(renews_at - 7 * DAY + self.random.choice((-HOUR, HOUR, 6 * DAY)))
        await self.do(self.change_a_price, player)

    async def report_usage(self, player):
        relay, meter = self.random.choice(player.relays), self.random.choice(self.world.config.meters).id
        value = self.random.choice((0, 7, 450, 3000)) * (2**28 if meter == "storage_bytes" else 1)
        plans = [(at, plan) for at, changed, plan, _ in player.changes if changed == relay]
        at = max(plans[0][0], self.world.clock.now() - self.random.choice((0, 0, 2 * DAY, 9 * DAY, 33 * DAY)))
        await self.world.report(relay, meter, value, at=at)
        if meter == "calls" and [plan for since, plan in plans if since <= at][-1] != "free":
            player.calls += value
        return relay, meter, value, at

    def move_the_price(self, _player):
        self.world.rates.value = self.random.choice((50_000, "97321.55", 100_000, 250_000))
        return self.world.rates.value

    def outage(self, _player):
        name = self.random.choice(("operator_wallet", "tenant_wallets", "rates", "messenger", "stripe_line"))
        seconds = self.random.choice((MINUTE, 20 * MINUTE, 3 * HOUR))
        self.world.take_down(getattr(self.world, name), seconds)
        return name, seconds

    async def await_renewal(self, player):
        """So that the next thing happens in the thick of one."""
        if renews_at := await self.renews_soon_at(player):
            await self.world.advance_to(renews_at - 30)
            await self._act(WEIGHTS | {"outage": 20, "await_renewal": 0})

    async def be_down_at_a_renewal(self, player):
        """For long enough that Stripe finalises the invoice, and tries the card, by itself."""
        if renews_at := await self.renews_soon_at(player):
            await self.world.advance_to(renews_at - 30)
            self.world.pass_without_billing(3 * HOUR)
            self.world.seen["restarts"] += 1
            await self.world.restart()


MEDDLING = {
    "switch": 3,
    "change_plan": 3,
    "pay_on_stripes_page": 3,
    "cancel": 1,
    "void": 1,
    "gift": 1,
    "outage": 3,
}
WEIGHTS = {
    "add_relay": 3,
    "add_many_relays": 2,
    "change_plan": 4,
    "switch": 7,
    "add_wallet": 4,
    "remove_wallet": 1,
    "add_card": 3,
    "toggle_addon": 3,
    "resume": 3,
    "pay_from_link": 6,
    "pay_on_stripes_page": 2,
    "deposit": 3,
    "cancel": 2,
    "gift": 2,
    "coupon": 2,
    "void": 2,
    "change_a_price": 2,
    "change_a_price_before_renewal": 2,
    "pay_all_once_suspended": 2,
    "pay_a_renewal_late": 3,
    "move_the_price": 1,
    "outage": 3,
    "await_renewal": 1,
    "be_down_at_a_renewal": 1,
}
