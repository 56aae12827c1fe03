"""A Lightning network in memory, with wallets that misbehave in the ways real ones do. It does no I/O."""

import hashlib
import heapq
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import bolt11

from caravel_billing.clock import DAY, Clock
from caravel_billing.errors import InvalidInput, NotFound, Refused

OPERATOR = "operator"
BEHAVIOURS = ("ok", "silent", "pays-silently", "pays-late", "errors-but-pays", "claims-paid", "nip04-only")

_RECEIVE_METHODS = ("make_invoice", "lookup_invoice", "list_transactions", "get_balance", "get_info")
_LATE_BY_SECONDS = 3
_MAX_DESCRIPTION_BYTES = 639  # what a bolt11 field can hold

Body = dict[str, Any]


@dataclass
class Wallet:
    id: str
    balance_sats: int
    behaviour: str = "ok"
    can_spend: bool = True
    pay_requests: int = 0
    delay_seconds: float = 0
    """Real seconds that the NIP-47 front waits before it handles a request."""

    @property
    def methods(self) -> list[str]:
        return ["pay_invoice", *_RECEIVE_METHODS] if self.can_spend else list(_RECEIVE_METHODS)


@dataclass
class LightningInvoice:
    text: str
    payment_hash: str
    preimage: str
    payee: str
    amount_sats: int
    description: str
    created_at: int
    expires_at: int
    settled_at: int | None = None
    paid_by: str | None = None
    """The paying wallet's id, or "outside"."""


class _WalletError(Exception):
    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


def signed_bolt11(
    *, payment_hash: str, amount_sats: int, description: str, created_at: int, expires_at: int
) -> str:
    """A real bolt11 from a node that does not exist, so no real wallet finds a route to it."""
    tags = bolt11.Tags()
    tags.add(bolt11.TagChar.payment_hash, payment_hash)
    tags.add(bolt11.TagChar.payment_secret, _sha256(f"secret {payment_hash}".encode()))
    tags.add(bolt11.TagChar.description, description)
    tags.add(bolt11.TagChar.expire_time, expires_at - created_at)
    invoice = bolt11.Bolt11(
        currency="bc", date=created_at, tags=tags, amount_msat=bolt11.MilliSatoshi(amount_sats * 1000)
    )
    return bolt11.encode(invoice, _sha256(b"caravel sandbox node"))


def error_body(method: str, code: str, message: str) -> Body:
    return {"result_type": method, "error": {"code": code, "message": message}, "result": None}


class LightningNetwork:
    """With a `seed`, the same calls at the same times give the same answers.

    `encode` is called with the keyword arguments of `signed_bolt11`, and must give each invoice its own text.
    """

    def __init__(
        self,
        clock: Clock,
        *,
        pay_timeout_seconds: int,
        seed: int | None = None,
        encode: Callable[..., str] = signed_bolt11,
    ) -> None:
        self.invoices: dict[str, LightningInvoice] = {}
        self.on_settled: Callable[[LightningInvoice], None] | None = None
        self._clock = clock
        self.pay_timeout_seconds = pay_timeout_seconds
        self._random = random.SystemRandom() if seed is None else random.Random(seed)
        self._encode = encode
        self._wallets = {OPERATOR: Wallet(OPERATOR, 0, can_spend=False)}
        self._by_text: dict[str, LightningInvoice] = {}
        self._in_flight: list[tuple[int, str, str]] = []  # a heap of (due_at, payment hash, payer)

    def add_wallet(self, balance_sats: int, behaviour: str = "ok") -> Wallet:
        if behaviour not in BEHAVIOURS:
            raise InvalidInput(f"A wallet's behaviour must be one of {', '.join(BEHAVIOURS)}.")
        if balance_sats < 0:
            raise InvalidInput("A wallet's balance cannot be negative.")
        wallet = Wallet(f"wallet-{len(self._wallets)}", balance_sats, behaviour)
        self._wallets[wallet.id] = wallet
        return wallet

    def wallet(self, wallet_id: str) -> Wallet:
        if wallet_id not in self._wallets:
            raise NotFound(f"No wallet has the id {wallet_id}.")
        return self._wallets[wallet_id]

    def answer(self, wallet_id: str, method: str, params: Mapping[str, Any]) -> Body | None:
        """The body of the wallet's NIP-47 reply, or None where it says nothing."""
        self.run_due()
        wallet = self.wallet(wallet_id)
        if method == "pay_invoice":
            wallet.pay_requests += 1
        if wallet.behaviour == "silent":
            return None
        try:
            result = self._result(wallet, method, params)
        except _WalletError as error:
            return error_body(method, error.code, str(error))
        return None if result is None else {"result_type": method, "error": None, "result": result}

    def pay_from_outside(self, bolt11: str) -> int:
        """Pays as a wallet that the sandbox does not hold would, and returns the sats paid."""
        self.run_due()
        invoice = self._find(bolt11)
        if invoice is None:
            raise InvalidInput("No wallet in the sandbox issued that bolt11.")
        now = self._clock.now()
        if obstacle := _obstacle(invoice, None, now):
            raise Refused(str(obstacle))
        self._settle(invoice, None, now)
        return invoice.amount_sats

    def next_due_at(self) -> int | None:
        """When the next late payment lands, in Unix seconds."""
        return self._in_flight[0][0] if self._in_flight else None

    def run_due(self) -> None:
        """Lands each late payment as of its own time, so a clock that jumps past the expiry loses none."""
        while self._in_flight and self._in_flight[0][0] <= self._clock.now():
            due_at, payment_hash, payer_id = heapq.heappop(self._in_flight)
            invoice, payer = self.invoices[payment_hash], self._wallets[payer_id]
            if _obstacle(invoice, payer, due_at) is None:
                self._settle(invoice, payer, due_at)

    def transaction(self, invoice: LightningInvoice, wallet_id: str) -> Body:
        """The invoice in NIP-47's shape, as that wallet sees it."""
        body: Body = {
            "type": "incoming" if invoice.payee == wallet_id else "outgoing",
            "state": "expired" if self._clock.now() >= invoice.expires_at else "pending",
            "invoice": invoice.text,
            "description": invoice.description,
            "payment_hash": invoice.payment_hash,
            "amount": invoice.amount_sats * 1000,
            "fees_paid": 0,
            "created_at": invoice.created_at,
            "expires_at": invoice.expires_at,
        }
        if invoice.settled_at is not None:
            body |= {"state": "settled", "settled_at": invoice.settled_at, "preimage": invoice.preimage}
        return body

    def _result(self, wallet: Wallet, method: str, params: Mapping[str, Any]) -> Body | None:
        match method:
            case "make_invoice":
                return self._make_invoice(wallet, params)
            case "lookup_invoice":
                return self._lookup_invoice(wallet, params)
            case "pay_invoice":
                return self._pay_invoice(wallet, params)
            case "list_transactions":
                return self._list_transactions(wallet, params)
            case "get_balance":
                return {"balance": wallet.balance_sats * 1000}
            case "get_info":
                return {
                    "alias": f"Sandbox {wallet.id}",
                    "network": "mainnet",
                    "methods": wallet.methods,
                    "notifications": ["payment_received"] if wallet.id == OPERATOR else [],
                }
        raise _WalletError("NOT_IMPLEMENTED", "This wallet does not know that method.")

    def _make_invoice(self, wallet: Wallet, params: Mapping[str, Any]) -> Body:
        amount_msats = _count(params, "amount", 0)
        if amount_msats == 0 or amount_msats % 1000:
            raise _WalletError("OTHER", "The amount must be a whole number of sats, and at least one.")
        description = str(params.get("description") or "")
        if len(description.encode()) > _MAX_DESCRIPTION_BYTES:
            raise _WalletError("OTHER", "The description is too long for a bolt11.")
        preimage = self._random.randbytes(32)
        now = self._clock.now()
        terms: dict[str, Any] = {
            "payment_hash": _sha256(preimage),
            "amount_sats": amount_msats // 1000,
            "description": description,
            "created_at": now,
            "expires_at": now + (_count(params, "expiry", 0) or DAY),
        }
        invoice = LightningInvoice(self._encode(**terms), preimage=preimage.hex(), payee=wallet.id, **terms)
        self.invoices[invoice.payment_hash] = self._by_text[invoice.text.lower()] = invoice
        return self.transaction(invoice, wallet.id)

    def _lookup_invoice(self, wallet: Wallet, params: Mapping[str, Any]) -> Body:
        invoice = self.invoices.get(str(params.get("payment_hash"))) or self._find(params.get("invoice"))
        if invoice is None or wallet.id not in (invoice.payee, invoice.paid_by):
            raise _WalletError("NOT_FOUND", "This wallet has no such invoice.")
        return self.transaction(invoice, wallet.id)

    def _pay_invoice(self, wallet: Wallet, params: Mapping[str, Any]) -> Body | None:
        if not wallet.can_spend:
            raise _WalletError("RESTRICTED", "This connection may only receive.")
        if wallet.behaviour == "claims-paid":
            return {"preimage": self._random.randbytes(32).hex(), "fees_paid": 0}
        invoice = self._find(params.get("invoice"))
        if invoice is None:
            raise _WalletError("PAYMENT_FAILED", "There is no route to that invoice.")
        now = self._clock.now()
        if obstacle := _obstacle(invoice, wallet, now):
            raise obstacle
        if wallet.behaviour == "pays-late":
            due_at = min(now + self.pay_timeout_seconds + _LATE_BY_SECONDS, invoice.expires_at - 1)
            heapq.heappush(self._in_flight, (due_at, invoice.payment_hash, wallet.id))
            return None
        self._settle(invoice, wallet, now)
        if wallet.behaviour == "errors-but-pays":
            raise _WalletError("INTERNAL", "The wallet timed out waiting for its node.")
        return None if wallet.behaviour == "pays-silently" else {"preimage": invoice.preimage, "fees_paid": 0}

    def _list_transactions(self, wallet: Wallet, params: Mapping[str, Any]) -> Body:
        since, until = _count(params, "from", 0), _count(params, "until", self._clock.now())
        rows = [
            self.transaction(invoice, wallet.id)
            for invoice in reversed(self.invoices.values())
            if wallet.id in (invoice.payee, invoice.paid_by)
            and since <= invoice.created_at <= until
            and (invoice.settled_at is not None or params.get("unpaid"))
        ]
        rows = [row for row in rows if params.get("type") in (None, row["type"])]
        return {"transactions": rows[_count(params, "offset", 0) :][: _count(params, "limit", 0) or None]}

    def _find(self, text: object) -> LightningInvoice | None:
        # QR codes carry a bolt11 in upper case, behind a URI scheme.
        return self._by_text.get(str(text).strip().lower().removeprefix("lightning:"))

    def _settle(self, invoice: LightningInvoice, payer: Wallet | None, at: int) -> None:
        if payer is not None:
            payer.balance_sats -= invoice.amount_sats
        self._wallets[invoice.payee].balance_sats += invoice.amount_sats
        invoice.settled_at = at
        invoice.paid_by = "outside" if payer is None else payer.id
        if self.on_settled is not None:
            self.on_settled(invoice)


def _obstacle(invoice: LightningInvoice, payer: Wallet | None, at: int) -> _WalletError | None:
    if invoice.settled_at is not None:
        return _WalletError("PAYMENT_FAILED", "That invoice is already paid.")
    if at >= invoice.expires_at:
        return _WalletError("PAYMENT_FAILED", "That invoice has expired.")
    if payer is not None and payer.balance_sats < invoice.amount_sats:
        return _WalletError("INSUFFICIENT_BALANCE", "The wallet does not hold enough sats.")
    return None


def _count(params: Mapping[str, Any], name: str, default: int) -> int:
    value = params.get(name)
    if value is None:
        return default
    if type(value) is not int or not 0 <= value < 2**59:
        raise _WalletError("OTHER", f"{name} must be a whole number in range.")
    return value


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
