"""What Stripe's invoices, balances and reversals hold for each period, read without billing's rules."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from fractions import Fraction

from caravel_billing.store.credit_records import Entry, Spending
from caravel_billing.store.usage_records import Statement
from tests.simulation.own_books import is_own
from tests.simulation.verdict import require

MICROCENTS = 1_000_000
TAX_PERCENT = 20  # the usual rate
TAX_PERCENTS = (0, 10, TAX_PERCENT)
AGAIN = "again:"


@dataclass(frozen=True)
class Charge:
    """An invoice's line for a period; or credit for one, which counts as paid."""

    amount: int | Fraction
    state: str = "paid"  # or open, forgiven, withdrawn, given back
    at: float = math.inf  # when its invoice was made
    voided_at: int = 0
    invoice: str = ""
    credit_used: int = 0  # by its invoice
    is_correction: bool = True

    def __repr__(self):
        return f"({float(self.amount):g} {self.state} {self.invoice[:7]}{' correction' * self.is_correction})"


def reference(stripe_object):
    return stripe_object["metadata"].get("caravel_reference", "")


def lines_of(world, invoice):
    return invoice["lines"] if is_own(invoice) else world.stripe_list(f"/v1/invoices/{invoice['id']}/lines")


def units_per_sat(world, quote):
    return 1 if world.config.billing.currency == "sat" else Fraction(quote.rate) / 10**6


def tax_on(line):
    return sum(each["amount"] for each in line["taxes"] or ())


def bears(line, percent):
    return abs(tax_on(line) - Fraction(line["amount"] * percent, 100)) <= Fraction(1, 2)


def percent_on(line):
    found = [each for each in TAX_PERCENTS if bears(line, each)]
    require(found, "a line's tax is at a rate that was set", line["id"], line["amount"], tax_on(line))
    return found[0]


def opens_a_period(line):
    details = line["parent"]["subscription_item_details"]
    return bool(details and line["amount"]) and not details["proration"] and not reference(line)


def is_foreign(world, line):
    return bool(line.get("pricing")) and line["pricing"]["price_details"]["price"] in world.foreign_prices


def has_bounced(world, player, invoice):
    """Stripe voided it, because its bank debit failed."""
    voided_at = invoice["status_transitions"]["voided_at"]
    is_stripes = voided_at and invoice["id"] not in player.voided_by_hand
    return bool(is_stripes) and voided_at in world.bounces_of(invoice)


def given_back(world, invoice, notes, disputes):
    """By refund, credit note or dispute, each cent once."""
    notes = [each for each in notes if each["invoice"] == invoice["id"]]
    amount = sum(each["amount"] - sum(x["amount_refunded"] for x in each["refunds"]) for each in notes)
    for charge in world.charges_of(invoice):
        is_lost = any(each["charge"] == charge["id"] and each["status"] != "won" for each in disputes)
        amount += charge["amount"] if is_lost else charge["amount_refunded"]
    return amount


class Books:
    """One tenant's. `extras` is what they were billed besides: tax, and items that are not ours."""

    def __init__(self, world, player, periods):
        self.world, self.player, self.periods = world, player, periods
        self.charges = defaultdict(list)
        self.extras = 0
        self._percents = Counter()  # of tax, by period
        self._to_coupons = Counter()  # what returned to them, by period and before tax

    async def read(self, invoices):
        world, tenant = self.world, self.player.pubkey
        notes, disputes = await world.credit_notes(tenant), await world.disputes(tenant)
        # A statement can be held while its draft is half made. That draft then waits with it.
        held = {each.id for each in await world.stored(Statement) if each.state in ("held", "cancelled")}
        for invoice in (x for x in invoices if x["status"] != "draft" or reference(x) not in held):
            back = given_back(world, invoice, notes, disputes)
            self._read_invoice(invoice, invoices, back + self._refunded_elsewhere(invoice, back))
        self._add_forgiven_rests(invoices)
        entries = await world.stored(Entry)
        for change in await world.balance_changes(tenant):
            if reference(change).startswith("period:") and not self._is_replaced_by_cash(change, entries):
                self._add_with_tax(self._named(reference(change)), change["amount"])
        # A coupon that came after its invoice paid the tax too.
        after_tax = {each.id for each in await world.stored(Spending) if each.kind == "payment"}
        for entry in entries:
            amount = Fraction(entry.amount_microcents, MICROCENTS)
            if entry.tenant == tenant and entry.source.startswith("unserved:"):
                # Two can begin in one second, and then its invoice tells them apart.
                begun = [each for each in reversed(self.periods) if f":{each.start}:" in entry.source]
                paid_for = entry.metadata["invoice_id"]
                period = max(begun, key=lambda x: any(each.invoice == paid_for for each in self.charges[x]))
                amount = amount if entry.to_account == "invoices" else -amount
                if entry.source.split(":")[1] in after_tax:
                    self._add_with_tax(period, amount)
                else:
                    self.charges[period].append(Charge(amount))
                self._to_coupons[period] -= self.charges[period][-1].amount
            elif entry.tenant == tenant and entry.source.startswith("period:"):  # they had no customer
                self._add_with_tax(
                    self._named(entry.source), -amount if entry.to_account == "cash" else amount
                )
        self._set_aside_credit_left_by_voids()

    def _is_replaced_by_cash(self, change, entries):
        """Credit that went unspent with a deleted customer, before billing knew that it had arrived."""
        customers = self.world.deleted_customers[self.player.pubkey]
        if not any(change in each.balance_changes[-1:] for each in customers):
            return False
        return any(
            each.source.startswith(reference(change) + ":")
            and (each.to_account, each.amount_microcents) == ("cash", -change["amount"] * MICROCENTS)
            for each in entries
        )

    def _set_aside_credit_left_by_voids(self):
        """If the operator voids a correction that took credit back, or to a coupon, that is a gift."""
        for period, charges in self.charges.items():
            voided = {each.invoice for each in charges if each.state == "forgiven" and each.is_correction}
            voided &= self.player.voided_by_hand
            taken_back = sum(each.amount for each in charges if each.invoice in voided)
            net = sum(each.amount for each in charges if each.state in ("paid", "open"))
            if (gift := min(taken_back, max(-net, self._to_coupons[period]))) > 0:
                charges.append(Charge(gift))
                self.extras -= gift

    def _refunded_elsewhere(self, invoice, back):
        """By an admin. What went to the balance leaves it again if Stripe returns the same money."""
        sums = Counter()
        for _, invoice_id, amount, to in self.player.refunds:
            sums[to] += amount * (invoice_id == invoice["id"] and to != "card")
        if back:
            self.extras += min(sums["balance"], max(0, back + sums.total() - invoice["total"]))
        return sums.total()

    def _add_forgiven_rests(self, invoices):
        """The days that are left of a forgiven period are forgiven at the price that it billed."""
        forgiven = [x for x in invoices if x["id"] in self.player.forgiven and x["status"] == "void"]
        lines = [line for each in forgiven for line in lines_of(self.world, each) if not reference(line)]
        opening = [x for x in lines if self._details(x) and not self._details(x)["proration"]]
        for period in (each for each in self.periods if each.resumes):
            bought = period
            while bought.resumes:
                bought = bought.resumes
            price = sum(x["amount"] for x in opening if self._period_of(x, "forgiven") == bought)
            if rest := Fraction(price * (period.due_end - period.start), period.length):
                self.charges[period].append(Charge(rest, "forgiven", period.start, is_correction=False))

    def _add_with_tax(self, period, amount):
        """A correction bears the tax of the lines that it corrects. Resumed days were bought earlier."""
        bought = period
        while bought.resumes:
            bought = bought.resumes
        net = Fraction(100 * amount, 100 + self._percents[bought])
        self.charges[period].append(Charge(net))
        self.extras += amount - net

    def _state_of(self, invoice):
        status, is_waived = invoice["status"], self.world.is_from_a_pause(invoice)
        if is_waived and status in ("draft", "void", "uncollectible"):
            return "forgiven"
        require(status in ("paid", "open", "void"), "no draft is left", invoice["id"], status)
        if status == "void":
            return "forgiven" if invoice["id"] in self.player.voided_by_hand else "withdrawn"
        return status

    def _lines_meant(self, invoice, invoices):
        """One that is made again stands for the lines of the one that bounced. Coupons aside."""
        for line in lines_of(self.world, invoice):
            if reference(line).startswith(AGAIN):
                (old,) = (each for each in invoices if AGAIN + each["id"] == reference(line))
                require(has_bounced(self.world, self.player, old), "only a bounce is billed again", old["id"])
                yield from self._lines_meant(old, invoices)
            elif not reference(line).startswith("spend_"):
                yield line

    def _read_invoice(self, invoice, invoices, back):
        state, voided_at = self._state_of(invoice), invoice["status_transitions"]["voided_at"] or 0
        stands, sums, taxes = state in ("paid", "open"), Counter(), Counter()
        credit_used = (invoice["ending_balance"] or 0) - invoice["starting_balance"]
        blank = Charge(0, state, invoice["created"], voided_at, invoice["id"], credit_used)
        # Stripe spends credit on an invoice before it writes the rest off.
        is_paid_in_a_pause = stands and not invoice["amount_due"] and self.world.is_from_a_pause(invoice)
        self.extras += stands * sum(map(tax_on, lines_of(self.world, invoice)))
        for line in self._lines_meant(invoice, invoices):
            period, is_correction = self._period_of(line, state), reference(line).startswith("period:")
            sums[period] += line["amount"]
            taxes[period] += tax_on(line)
            self.extras += line["amount"] * (stands and is_foreign(self.world, line))
            if not period:
                continue
            charge = replace(blank, amount=line["amount"], is_correction=is_correction)
            if is_paid_in_a_pause and opens_a_period(line):  # it is free, so that credit is to come back
                self.charges[period] += [replace(charge, state="forgiven"), Charge(charge.amount)]
            else:
                self.charges[period].append(charge)
            if tax_on(line) and opens_a_period(line):
                self._percents[period] = percent_on(line)
            if is_correction and self._percents[period]:
                is_alike = bears(line, self._percents[period])
                require(is_alike, "a correction bears the tax of its period", invoice["id"], period)
        # What went back is shared among all that the invoice charged for.
        charged = sum(amount + taxes[period] for period, amount in sums.items() if amount > 0)
        for period, amount in sums.items() if back and state != "forgiven" else ():
            if period and amount > 0:
                share = Fraction(amount * min(back, charged), charged)
                self.charges[period].append(replace(blank, amount=share, state="given back"))
                if stands:
                    self.charges[period].append(replace(blank, amount=-share, is_correction=False))
                    self.extras += share

    @staticmethod
    def _details(line):
        return line["parent"]["subscription_item_details"]

    def _named(self, text):
        found = [each for each in self.periods if f":{each.subscription}:{each.start}" in text]
        require(found, "a correction names a period", text)
        return found[0]

    def _period_of(self, line, state):
        if reference(line).startswith(("period:", "advance:")):
            return self._named(reference(line))
        if is_foreign(self.world, line) or not (details := self._details(line)):
            return None
        key = details["subscription"], line["period"]["end"]
        found = next((each for each in self.periods if (each.subscription, each.due_end) == key), None)
        require(found or state not in ("paid", "open"), "a line is for a period", line["id"])
        return found
