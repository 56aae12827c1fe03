"""Events, encrypted text and bolt11s, each against another implementation."""

import base64
import json

import bolt11
import nostr_sdk as sdk
import pytest
from bech32 import bech32_decode, bech32_encode
from coincurve import PrivateKey

from caravel_billing.base.errors import InvalidInput
from caravel_billing.gateways.bolt11_reading import read_bolt11
from caravel_billing.gateways.nostr.events import Encryption, Signer, verified_event

OURS, THEIRS = Signer("11" * 32), sdk.Keys.parse("22" * 32)
OUR_KEY, THEIR_KEY = sdk.PublicKey.parse(OURS.pubkey), THEIRS.public_key().to_hex()
AWKWARD = "".join(map(chr, range(160))) + "é\u2028😀"
LENGTHS = (1, 15, 16, 32, 33, 64, 65, 256, 257, 320, 321, 512, 513, 1025, 5000, 65_000)
HASH, NODE_SECRET = "ab" * 32, "33" * 32


def test_nostr_sdk_and_we_accept_each_others_events():
    ours = OURS.sign(1, AWKWARD, [["t", AWKWARD], ["alone"]])
    assert sdk.Event.from_json(json.dumps(ours.to_wire())).verify()
    draft = sdk.EventBuilder(sdk.Kind(1), AWKWARD).tags([sdk.Tag.parse(["t", AWKWARD])])
    theirs = json.loads(draft.finalize(THEIRS).as_json())
    assert verified_event(theirs).to_wire() == theirs
    assert verified_event({**theirs, "sig": ours.sig}) is None


@pytest.mark.parametrize(("kind", "tags"), [(1, [[]]), (1, [["t", 5]]), (True, []), (65_536, [])])
def test_an_event_of_the_wrong_shape_is_refused_though_it_is_signed(kind, tags):
    assert verified_event(OURS.sign(kind, "", tags).to_wire()) is None


@pytest.mark.parametrize(("encryption", "name"), [(Encryption.NIP44, "nip44"), (Encryption.NIP04, "nip04")])
def test_nostr_sdk_and_we_read_each_others_text_and_pad_it_alike(encryption, name):
    for text in (AWKWARD, *("x" * length for length in LENGTHS)):
        ours = OURS.encrypt(THEIR_KEY, text, encryption)
        theirs = getattr(THEIRS, f"{name}_encrypt")(OUR_KEY, text)
        assert getattr(THEIRS, f"{name}_decrypt")(OUR_KEY, ours) == text
        assert OURS.decrypt_from(THEIR_KEY, theirs, encryption) == text
        assert len(ours) == len(theirs)


def test_text_that_was_changed_or_cut_anywhere_is_not_read():
    raw = base64.b64decode(THEIRS.nip44_encrypt(OUR_KEY, "paid"))
    for at in range(len(raw)):
        for spoiled in (raw[:at], raw[:at] + bytes([raw[at] ^ 1]) + raw[at + 1 :]):
            assert OURS.decrypt_from(THEIR_KEY, base64.b64encode(spoiled).decode()) is None


@pytest.mark.parametrize("encryption", Encryption)
@pytest.mark.parametrize("text", ["", "é", "?iv=", "AAAA?iv=AAAA", "a?iv=b?iv=c", f"?iv={'A' * 22}=="])
def test_nonsense_is_not_read(text, encryption):
    assert OURS.decrypt_from(THEIR_KEY, text, encryption) is None


@pytest.mark.parametrize(
    ("pubkey", "text"),
    [("00" * 32, "x"), (THEIR_KEY, ""), (THEIR_KEY, "\ud800"), (THEIR_KEY, "x" * 65_536)],
    ids=["off the curve", "empty", "half a pair", "too long"],
)
def test_what_cannot_be_encrypted_is_refused(pubkey, text):
    with pytest.raises(InvalidInput, match="Cannot encrypt"):
        OURS.encrypt(pubkey, text)


def made(amount_msats=5000, **more):
    tags = bolt11.Tags()
    for name, value in {
        "payment_secret": "cd" * 32,
        "description": "é",
        "payment_hash": HASH,
        **more,
    }.items():
        tags.add(bolt11.TagChar[name], value)
    amount = amount_msats and bolt11.MilliSatoshi(amount_msats)
    return bolt11.encode(bolt11.Bolt11("bc", 1_700_000_000, tags, amount), NODE_SECRET, keep_payee=True)


@pytest.mark.parametrize("amount_msats", [None, 1, 1000, 123_456, 10**5, 10**8, 2 * 10**11])
@pytest.mark.parametrize(("more", "lifetime"), [({}, 3600), ({"expire_time": 604_800}, 604_800)])
def test_a_bolt11_gives_what_was_put_into_it(amount_msats, more, lifetime):
    read = read_bolt11(made(amount_msats, **more))
    assert (read.payment_hash, read.amount_msats) == (HASH, amount_msats or 0)
    assert read.expires_at == 1_700_000_000 + lifetime


def test_a_bolt11_that_names_its_node_must_be_signed_by_it():
    text = made(payee=PrivateKey.from_hex(NODE_SECRET).public_key.format().hex())
    assert read_bolt11(text).amount_msats == 5000
    with pytest.raises(ValueError, match="Another node"):
        read_bolt11(bech32_encode("lnbc60n", bech32_decode(text)[1]))


def test_a_mistyped_bolt11_is_refused():
    with pytest.raises(ValueError, match="no bolt11"):
        read_bolt11(made().replace("lnbc50n", "lnbc60n"))
