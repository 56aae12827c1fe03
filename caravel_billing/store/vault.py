"""Encrypts tenants' wallet URLs, so that a copy of the database alone can spend nothing."""

import hashlib
from collections.abc import Sequence

from cryptography.fernet import Fernet, InvalidToken, MultiFernet

from caravel_billing.base.errors import Unavailable


class CannotDecrypt(Unavailable):
    code = "cannot-decrypt"


class Vault:
    """The first key encrypts; all of them decrypt."""

    def __init__(self, keys: Sequence[str]) -> None:
        # Fernet takes only URL-safe base64, and `openssl rand -base64` writes the standard kind.
        url_safe = [key.replace("+", "-").replace("/", "_") for key in keys]
        self._keys = MultiFernet([Fernet(key) for key in url_safe])
        self._first = Fernet(url_safe[0])
        self.fingerprint = hashlib.sha256(url_safe[0].encode()).hexdigest()[:16]  # of the first key

    def is_under_first_key(self, sealed: str) -> bool:
        try:
            self._first.decrypt(sealed)
        except InvalidToken:
            return False
        return True

    def opens(self, sealed: str) -> bool:
        try:
            self._keys.decrypt(sealed)
        except InvalidToken:
            return False
        return True

    def seal(self, text: str) -> str:
        return self._keys.encrypt(text.encode()).decode()

    def open(self, sealed: str) -> str:
        try:
            return self._keys.decrypt(sealed).decode()
        except InvalidToken:
            raise CannotDecrypt(
                "No key in database.encryption_keys opens a stored wallet URL: put the old key back."
            ) from None
