"""Signing in with a nostr key: whoever proves a key gets a link, and the link signs one browser in."""

import hashlib

from sqlalchemy import delete

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.base.errors import NotFound
from caravel_billing.config import Config
from caravel_billing.core.tenants import limits
from caravel_billing.store.sign_in_records import SignIn, SignInKind, sign_ins
from caravel_billing.store.transaction import Tx

LINK_SECONDS = 10 * MINUTE
TENANT_SECONDS = 30 * DAY
ADMIN_SECONDS = 12 * HOUR
MAX_PER_KEY = 20  # of each kind; a new one ends the oldest
_NO_LINK = "This sign-in link has been used, or is over ten minutes old. Ask for a new one."


def new_link(tx: Tx, config: Config, pubkey: str) -> str:
    """The URL, which is a secret and is stored nowhere."""
    return f"{config.public_url}/login/{_issue(tx, pubkey, 'link', LINK_SECONDS)}"


def request_link(tx: Tx, config: Config, pubkey: str) -> str:
    """`new_link`, for whoever asks by HTTP."""
    limits.spend(tx, config, pubkey, limits.LOGIN_LINKS)
    return new_link(tx, config, pubkey)


def link_holder(tx: Tx, token: str) -> str:
    """The pubkey that a link would sign in. Looking spends nothing."""
    if found := _live(tx, token, "link"):
        return found.pubkey
    raise NotFound(_NO_LINK)


def spend_link(tx: Tx, config: Config, token: str) -> tuple[str, SignIn]:
    """Gives the token for a browser's cookie, and what it stands for."""
    pubkey = link_holder(tx, token)
    if not end(tx, token):  # another request was quicker
        raise NotFound(_NO_LINK)
    seconds = ADMIN_SECONDS if pubkey in config.server.admins else TENANT_SECONDS
    cookie = _issue(tx, pubkey, "browser", seconds)
    return cookie, SignIn(_hash(cookie), pubkey, "browser", tx.now + seconds)


def signed_in_as(tx: Tx, token: str) -> str | None:
    found = _live(tx, token, "browser")
    return found.pubkey if found else None


def end(tx: Tx, token: str) -> bool:
    return bool(tx.remove(SignIn, sign_ins.c.token_hash == _hash(token)))


def end_all(tx: Tx, pubkey: str | None) -> int:
    """That key's links and browsers, or with None everyone's. Gives how many were live."""
    theirs = [] if pubkey is None else [sign_ins.c.pubkey == pubkey]
    expiries = tx.execute(delete(sign_ins).where(*theirs).returning(sign_ins.c.expires_at)).scalars()
    return sum(expires_at > tx.now for expires_at in expiries)


def _issue(tx: Tx, pubkey: str, kind: SignInKind, seconds: int) -> str:
    theirs = tx.find(
        SignIn, sign_ins.c.pubkey == pubkey, sign_ins.c.kind == kind, order=[sign_ins.c.expires_at.desc()]
    )
    if oldest := [each.token_hash for each in theirs[MAX_PER_KEY - 1 :]]:
        tx.remove(SignIn, sign_ins.c.token_hash.in_(oldest))
    token = tx.new_id() + tx.new_id()
    tx.add(SignIn(_hash(token), pubkey, kind, tx.now + seconds))
    return token


def _live(tx: Tx, token: str, kind: SignInKind) -> SignIn | None:
    found = tx.get(SignIn, _hash(token))
    return found if found and found.kind == kind and tx.now < found.expires_at else None


def _hash(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
