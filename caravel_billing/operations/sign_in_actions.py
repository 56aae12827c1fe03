"""What an admin does to sign-ins, each with its line in the security log."""

from caravel_billing.config import Config
from caravel_billing.core.tenants import security_log, sign_ins
from caravel_billing.store.transaction import Tx


def issue_link(tx: Tx, config: Config, pubkey: str, *, admin: str) -> str:
    security_log.record(tx, admin, "create_login_link", tenant=pubkey)
    return sign_ins.new_link(tx, config, pubkey)


def sign_out(tx: Tx, pubkey: str | None, *, admin: str) -> int:
    """With None, everyone."""
    security_log.record(tx, admin, "end_sign_ins", tenant=pubkey)
    return sign_ins.end_all(tx, pubkey)
