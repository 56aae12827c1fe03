import base64
import hashlib
import json

import pytest

from caravel_billing.gateways.nostr.events import Signer
from caravel_billing.web.envelope import Unauthorized
from caravel_billing.web.nip98 import signer_of

SIGNER = Signer("11" * 32)
NOW = 1_766_318_400
URL = "https://billing.example.com/tenants?a=1"
BODY = b'{"nwc_url": ""}'
DIGEST = hashlib.sha256(BODY).hexdigest()
TAGS = [["u", URL], ["method", "PUT"]]


def encoded(text):
    return f"Nostr {base64.b64encode(text.encode()).decode()}"


def header(tags=TAGS, *, kind=27235, at=NOW, edit=None):
    return encoded(json.dumps(SIGNER.sign(kind, "", tags, created_at=at).to_wire() | (edit or {})))


def check(value):
    return signer_of(value, url=URL, method="PUT", body=BODY, now=NOW)


GOOD = {
    "plain": header(),
    "a minute old": header(at=NOW - 60),
    "a minute early": header(at=NOW + 60),
    "method in lower case": header([["u", URL], ["method", "put"]]),
    "payload": header([*TAGS, ["payload", DIGEST]]),
    "no padding": header([*TAGS, ["x", "y"]]).rstrip("="),
    "scheme in lower case": header().replace("Nostr", "nostr", 1),
}
BAD = {
    "no header": ("", "Send a NIP-98 token"),
    "another scheme": (header().replace("Nostr", "Bearer", 1), "Send a NIP-98 token"),
    "not base64": ("Nostr é!", "base64"),
    "not JSON": (encoded("{"), "base64"),
    "deep JSON": (encoded("[" * 12_000), "base64"),
    "not an event": (encoded("[1e999]"), "signature"),
    "too long": (header([*TAGS, ["x", "y" * 20_000]]), "characters"),
    "another kind": (header(kind=1), "kind"),
    "stale": (header(at=NOW - 61), "60 seconds"),
    "from the future": (header(at=NOW + 61), "60 seconds"),
    "edited tags": (header([["u", "https://other.example"]], edit={"tags": TAGS}), "signature"),
    "edited id": (header(edit={"id": "00" * 32}), "signature"),
    "another's pubkey": (header(edit={"pubkey": Signer("22" * 32).pubkey}), "signature"),
    "no query": (header([["u", URL.partition("?")[0]], TAGS[1]]), "u tag"),
    "the base URL": (header([["u", "https://billing.example.com"], TAGS[1]]), "u tag"),
    "two URLs": (header([*TAGS, ["u", "https://other.example"]]), "u tag"),
    "no method": (header(TAGS[:1]), "method tag"),
    "another method": (header([TAGS[0], ["method", "GET"]]), "method tag"),
    "another body": (header([*TAGS, ["payload", hashlib.sha256(b"{}").hexdigest()]]), "payload"),
}


@pytest.mark.parametrize("case", GOOD)
def test_a_token_for_this_request_names_its_signer(case):
    assert check(GOOD[case]) == SIGNER.pubkey


@pytest.mark.parametrize("case", BAD)
def test_any_other_token_is_refused_with_the_cause(case):
    value, cause = BAD[case]
    with pytest.raises(Unauthorized, match=cause):
        check(value)
