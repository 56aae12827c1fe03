"""Any input to a parser of ours gives a value or our own error.

The same is asked of NWC URLs in test_nwc_url.py, and of wallets' replies in gateways/test_replies.py.
"""

import base64
import json
from contextlib import suppress
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.money import decimals, format_amount, major_units, parse_amount
from caravel_billing.base.nwc_url import parse_nwc_url
from caravel_billing.config.values import parse_duration
from caravel_billing.core.notices.questions import parse_command
from caravel_billing.gateways.nostr.events import Signer
from caravel_billing.stream.topics import MAX_SEQ, TOPICS, read_change
from caravel_billing.web.nip98 import HTTP_AUTH, signer_of
from caravel_billing.web.responses import Unauthorized

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)

# JSON can spell half a surrogate pair, which UTF-8 cannot.
TEXT = st.text(st.characters() | st.sampled_from("\0\ud800\n٣²"), max_size=12)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.sampled_from([2**63, 2**64, 10**400]) | st.floats() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=2),
    max_leaves=4,
)
CURRENCIES = st.sampled_from(["usd", "eur", "chf", "jpy", "kwd"])

NOW, URL = 1_766_318_400, "https://billing.example/tenants"
SIGNER = Signer("55" * 32)
TOKEN = SIGNER.sign(HTTP_AUTH, "", [["u", URL], ["method", "GET"]], created_at=NOW).to_wire()
RELAY = {"id": "r", "tenant": SIGNER.pubkey, "subdomain": "pizza", "plan": "basic", "status": "active"}
ACTIVITY = {"type": "fail_relay_sync", "seq": 1, "at": NOW, "error": "No room.", "relay": RELAY}
NWC_URL = f"nostr+walletconnect://{'ab' * 32}?relay=wss%3A%2F%2Frelay.example&secret={'1c' * 32}"


@st.composite
def spoiled(draw, fields):
    """The same, with one field missing or replaced."""
    name = draw(st.sampled_from(sorted(fields)))
    others = {key: value for key, value in fields.items() if key != name}
    return others | draw(st.fixed_dictionaries({name: JSON}) | st.just({}))


@st.composite
def mistyped(draw, text):
    at = draw(st.integers(0, len(text)))
    return text[:at] + draw(TEXT) + text[at + draw(st.integers(0, 3)) :]


def header_of(token):
    return f"Nostr {base64.b64encode(json.dumps(token).encode()).decode()}"


def signer(header):
    return signer_of(header, url=URL, method="GET", body=b"", now=NOW)


def test_the_samples_are_good_before_they_are_spoiled():
    assert signer(header_of(TOKEN)) == SIGNER.pubkey
    assert read_change("caravel/activity", json.dumps(ACTIVITY), NOW).seq == 1
    assert parse_nwc_url(NWC_URL).reveal() == NWC_URL


@seeded
@given(TEXT | mistyped(NWC_URL))
def test_an_nwc_url_that_is_accepted_can_be_stored_and_read_again(text):
    try:
        url = parse_nwc_url(text)
    except InvalidInput as error:
        assert "1c1c" not in str(error)
    else:
        assert parse_nwc_url(url.reveal().encode().decode()) == url


@seeded
@given(
    st.sampled_from(sorted(TOPICS)),
    (JSON | spoiled(ACTIVITY) | spoiled(RELAY).map(lambda relay: {**ACTIVITY, "relay": relay})).map(
        json.dumps
    )
    | mistyped(json.dumps(ACTIVITY)),
)
def test_a_stream_event_gives_a_change_or_a_reason_that_can_be_stored(topic, text):
    try:
        change = read_change(topic, text, NOW)
    except InvalidInput as error:
        assert b"\0" not in str(error).encode()
    else:
        assert 0 <= change.seq <= MAX_SEQ


@seeded
@given(TEXT | mistyped(header_of(TOKEN)) | (JSON | spoiled(TOKEN)).map(header_of))
def test_a_header_is_refused_or_names_the_key_that_signed_it(header):
    with suppress(Unauthorized):
        assert signer(header) == SIGNER.pubkey


@seeded
@given(st.sampled_from(sorted(TOKEN)), JSON)
def test_a_token_with_any_field_changed_is_refused(name, value):
    if value != TOKEN[name]:
        with pytest.raises(Unauthorized):
            signer(header_of({**TOKEN, name: value}))


@seeded
@given(
    st.lists(st.lists(st.sampled_from(["u", "method", "payload", URL, "GET", ""]), min_size=1), max_size=4)
)
def test_a_signed_token_passes_only_with_this_url_and_method(tags):
    with suppress(Unauthorized):
        signer(header_of(SIGNER.sign(HTTP_AUTH, "", tags, created_at=NOW).to_wire()))
        assert {("u", URL), ("method", "GET")} <= {tuple(tag[:2]) for tag in tags}


@seeded
@given(JSON | mistyped("90s") | st.text("0123456789smhd .-", max_size=6))
def test_a_duration_is_whole_seconds_or_our_own_error(value):
    with suppress(InvalidInput):
        seconds = parse_duration(value)
        unit = {"s": 1, "m": 60, "h": 3_600, "d": 86_400}[value.strip()[-1]]
        assert 0 <= seconds == int(value.strip()[:-1]) * unit < 2**63


@seeded
@given(TEXT | mistyped("$1,250.00") | st.text("0123456789.,-e ", max_size=8), CURRENCIES)
def test_an_amount_is_exactly_what_was_typed_or_our_own_error(text, currency):
    with suppress(InvalidInput):
        amount = parse_amount(text, currency)
        typed = Decimal("".join(each for each in text if each in "0123456789.-e"))
        assert 0 <= amount == typed * 10 ** decimals(currency) < 2**63


@seeded
@given(st.integers(0, 10**11), CURRENCIES)
def test_an_amount_that_we_print_is_read_back(amount, currency):
    assert parse_amount(str(major_units(amount, currency)), currency) == amount
    if decimals(currency):  # with none, "1,250" is ambiguous
        assert parse_amount(format_amount(amount, currency), currency) == amount


DM_COMMANDS = st.sampled_from(["pay", "status", "login", "help"])
BLANKS = st.text(" \t\r\n\xa0", max_size=3)


@seeded
@given(DM_COMMANDS, st.randoms(), BLANKS, st.sampled_from(["", ".", "!", "??"]), BLANKS)
def test_a_dm_command_is_read_in_any_letter_case(command, random, before, mark, after):
    typed = "".join(random.choice([letter, letter.upper()]) for letter in command)
    assert parse_command(before + typed + mark + after) == command


@seeded
@given(TEXT, DM_COMMANDS, TEXT, st.characters(categories=["L", "N"]))
def test_a_dm_with_any_other_letter_in_it_is_no_command(before, command, after, letter):
    assert parse_command(before + letter + command + after) is None
    assert parse_command(before + command + after + letter) is None
    assert parse_command(before) in (None, "pay", "status", "login", "help")


@seeded
@given(st.integers(0, 10**11), st.sampled_from(["{}", "{:,}", "{:,} sats", " {} SAT ", "{}sats"]))
def test_sats_are_read_however_they_are_written(sats, spelling):
    assert (
        parse_amount(spelling.format(sats), "sat") == parse_amount(format_amount(sats, "sat"), "sat") == sats
    )
    assert parse_amount(f"{sats // 1000}.{sats % 1000:03}k", "sat") == sats


@seeded
@given(mistyped("2,100 sats") | mistyped("21.5k") | st.text("0123456789,.k ", max_size=9))
def test_an_amount_in_sats_is_what_was_typed_or_our_own_error(text):
    with suppress(InvalidInput):
        sats = parse_amount(text, "sat")
        digits = "".join(each for each in text if each in "0123456789.")
        assert sats == Decimal(digits) * (1000 if "k" in text.lower() else 1)
