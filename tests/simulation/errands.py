"""Invoices that are paid in some other way, statements that are held, and people who write to the robot."""

import re
import time
from contextlib import suppress
from random import Random

from caravel_billing.base.errors import NotFound
from caravel_billing.core.notices.questions import COMMANDS, receive_messages, start_listening
from caravel_billing.core.tenants.sign_ins import spend_link
from caravel_billing.gateways.messaging import IncomingMessage
from caravel_billing.operations import statement_actions
from caravel_billing.operations.invoice_actions import InvoiceActions
from caravel_billing.store.records import Invoice
from caravel_billing.store.usage_records import Statement
from tests.simulation.patient_worker import PatientWorker
from tests.simulation.selling import theirs
from tests.simulation.verdict import require
from tests.world import pubkey_of

SHARE = 0.3  # of the histories
CHANCE = 0.4  # after each action of such a history


def settings_for_errands(seed):
    """Empty for a history without any."""
    return {"usage.hold_above": 200} if Random(f"whether errands {seed}").random() < SHARE else {}


class Errands:
    def __init__(self, history, seed):
        self.history, self.world, self.random = history, history.world, Random(f"errands {seed}")
        self.chance = CHANCE * bool(settings_for_errands(seed))
        self._spent_links = set()

    async def maybe_act(self):
        await self._follow_login_links()
        if self.random.random() < self.chance:
            kinds = [self.settle_by_hand, self.mark_paid_in_stripe, self.write_to_the_robot]
            kinds += [self.decide_on_a_statement] * 3 * bool(self.world.config.meters)
            owing = {each.tenant for each in await self.world.stored(Invoice) if each.status == "open"}
            players = [each for each in self.history.players if each.pubkey in owing]
            await self.history.do(
                self.random.choice(kinds), self.random.choice(players or self.history.players)
            )

    async def settle_by_hand(self, player):
        world = self.world
        if not (owed := [each.id for each in await theirs(world, Invoice, player) if each.status == "open"]):
            return None
        invoice = self.random.choice(owed)
        with world.without_faults():
            await InvoiceActions(world.services, PatientWorker(world), "operator").settle(
                invoice, "By transfer"
            )
        return invoice

    async def mark_paid_in_stripe(self, player):
        world = self.world
        if not world.config.mode.uses_stripe or not (owed := await world.invoices(player.pubkey, "open")):
            return None
        invoice = self.random.choice(owed)
        world.stripe.call("POST", f"/v1/invoices/{invoice['id']}/pay", paid_out_of_band=True)
        world.paid_outside.add(invoice["id"])
        player.given += invoice["amount_remaining"]
        return invoice["id"]

    async def write_to_the_robot(self, player):
        sender = self.random.choice((player.pubkey, player.pubkey, pubkey_of("a stranger")))
        text = self.random.choice((*COMMANDS, "Hello?"))
        await self.world.db.write(start_listening)
        message = IncomingMessage(f"message {len(self.history.story)}", sender, int(time.time()), text)
        await receive_messages(self.world.services, [message])
        return sender[:6], text

    async def _follow_login_links(self):
        world = self.world
        for message in world.messenger.sent:
            for token in re.findall(r"/login/(\w+)", message.text):
                with suppress(NotFound):
                    _, browser = await world.db.write(spend_link, world.config, token)
                    is_right = browser.pubkey == message.recipient and token not in self._spent_links
                    require(is_right, "a link signs its recipient in, once", token)
                    self._spent_links.add(token)

    async def decide_on_a_statement(self, player):
        if not (
            held := [each for each in await theirs(self.world, Statement, player) if each.state == "held"]
        ):
            return None
        decide = self.random.choice((statement_actions.release, statement_actions.cancel))
        await self.world.db.write(decide, self.world.config, held[0].id, admin="operator")
        return decide.__name__, held[0].id
