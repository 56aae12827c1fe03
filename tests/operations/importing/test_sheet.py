"""Reading a spreadsheet. 1 April 2027 began at 1806537600."""

import calendar
import csv
import io
from datetime import date, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from caravel_billing.base.errors import InvalidInput
from caravel_billing.base.keys import npub
from caravel_billing.operations.importing.sheet_dates import parse_paid_until
from caravel_billing.operations.importing.sheet_file import MAX_BYTES, MAX_ROWS, SheetRow, parse_sheet
from caravel_billing.operations.importing.sheet_rows import ListedRelay, parse_row
from tests.world import pubkey_of, world_config

APRIL = 1806537600
TENANT = pubkey_of("sheet")
CONFIG = world_config("sqlite:///unused.db", {"gate.domain": "relays.example.com"})
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)
GOOD = {"tenant": TENANT, "name": "chess", "plan": "basic", "paid until": "2027-03-31"}


@pytest.mark.parametrize(
    "text",
    [
        *("2027-03-31", "2027/3/31", "20270331", "31.03.2027", "3/31/2027", "3/31/27", "31-Mar-27"),
        *("Wednesday, March 31st, 2027", "2027-04-01T00:00:00Z", "2027-04-01 02:00+02:00", "1806537600"),
        *("3/31/2027 7:00 PM -05:00", "1 April 2027 12:00 am"),
    ],
)
def test_a_day_is_paid_to_its_end_and_a_time_is_exact(text):
    assert parse_paid_until(text) == APRIL


@pytest.mark.parametrize(
    ("column", "text", "cause"),
    [
        ("paid until", "03/04/2027", "could be 2027-03-04 or 2027-04-03"),
        ("paid until", "31/03/27", "could be 2027-03-31 or 2031-03-27"),
        ("paid until", "2027-02-30", "is not a date"),
        ("paid until", "March 2027", "is not a date"),
        ("paid until", "46477", "format the column as dates"),
        ("paid until", "2072-03-31", "over 10 years away"),
        ("name", "wss://example.org/chess", "no path"),
        ("name", "nsec1" + "q" * 58, "secret key"),
        ("plan", "gold", "is not the id of a plan"),
        ("tenant", "", "is empty"),
    ],
)
def test_a_bad_cell_is_named_with_its_row(column, text, cause):
    [problem] = parse_row(CONFIG, SheetRow(7, GOOD | {column: text}), APRIL)
    assert (problem.row, cause in problem.cause, "qqq" in problem.cause) == (7, True, False)


@SEEDED
@given(
    day=st.dates(date(2020, 1, 1), date(2035, 1, 1)),
    spelling=st.sampled_from(["%Y-%m-%d", "%d %B %Y", "%b %d, %Y", "%d/%m/%Y", "%m/%d/%Y"]),
    name=st.sampled_from(["chess", " Chess ", "wss://chess.relays.example.com/"]),
    tenant=st.sampled_from([TENANT, TENANT.upper(), npub(TENANT)]),
    order=st.permutations(range(4)),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    titles=st.integers(0, 3),
)
def test_however_it_is_saved_a_row_is_read_rightly_or_refused_as_ambiguous(
    day, spelling, name, tenant, order, separator, encoding, ending, titles
):
    header, cells = ["Tenant", "NAME", "plan", "Paid_Until"], [tenant, name, "Basic", day.strftime(spelling)]
    rows = [*[["Café; relays, 2027"]] * titles, [header[i] for i in order], [], [cells[i] for i in order]]
    csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=ending).writerows(rows)
    [row] = parse_sheet(text.getvalue().encode(encoding)).rows
    found = parse_row(CONFIG, row, APRIL)
    if "/" in spelling and day.month != day.day <= 12:
        assert [(each.row, "could be" in each.cause) for each in found] == [(titles + 3, True)]
    else:
        ends_at = calendar.timegm((day + timedelta(1)).timetuple())
        assert found == ListedRelay(titles + 3, TENANT, "chess", "basic", ends_at)


@SEEDED
@given(st.sampled_from(list(GOOD)), st.text() | st.text("0123456789-/.: +tzapm", max_size=25))
def test_any_cell_gives_a_relay_or_a_printable_problem(column, text):
    found = parse_row(CONFIG, SheetRow(2, GOOD | {column: text}), APRIL)
    assert isinstance(found, ListedRelay) or [each.cause.isprintable() for each in found] == [True]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: b"x" * (MAX_BYTES + 1), "over 20 MB"),
        (lambda: b"tenant,name,plan\n" + b"a,b,c\n" * (MAX_ROWS + 1), "over 10,000 relays"),
        (lambda: b"PK\x03\x04", "save its sheet as CSV"),
        (lambda: b"tenant,plan\n", "no column headed name"),
        (lambda: b"tenant,name,subdomain,plan\n", "could both be the name"),
        (lambda: b'tenant,name,plan,note\na,b,c,"open\nd,e,f,\n', "Row 2 has a stray quotation mark"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(make, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_sheet(make())
