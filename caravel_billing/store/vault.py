"""Encrypts tenants' wallet URLs, so that a copy of the database alone can spend nothing."""

from collections.abc import Sequence

from cryptography.fernet import Fernet, InvalidToken, MultiFernet

from caravel_billing.errors import Unavailable


class CannotDecrypt(Unavailable):
    code = "cannot-decrypt"


class Vault:
    """The first key encrypts; all of them decrypt."""

    def __init__(self, keys: Sequence[str]) -> None:
        # Fernet takes only URL-safe base64, and `openssl rand -base64` writes the standard kind.
        self._keys = MultiFernet([Fernet(key.replace("+", "-").replace("/", "_")) for key in keys])

    def seal(self, text: str) -> str:
        return self._keys.encrypt(text.encode()).decode()

    def open(self, sealed: str) -> str:
        try:
            return self._keys.decrypt(sealed).decode()
        except InvalidToken:
            raise CannotDecrypt(
                "No key in database.encryption_keys opens a stored wallet URL: put the old key back."
            ) from None
