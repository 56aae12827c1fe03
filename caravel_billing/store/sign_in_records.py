"""The stored record of a sign-in. Its token is kept only as a hash, so a backup signs no one in."""

from dataclasses import dataclass
from typing import Literal

from caravel_billing.store.schema import index, table

SignInKind = Literal["link", "browser"]


@dataclass(frozen=True, slots=True)
class SignIn:
    token_hash: str
    pubkey: str  # who need not be a tenant yet
    kind: SignInKind  # a link is exchanged, once, for a browser's cookie
    expires_at: int


sign_ins = table("sign_ins", SignIn, index("sign_ins_by_pubkey", "pubkey", "kind", "expires_at"))
