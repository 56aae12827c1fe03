"""Twelve months of the report as bars. A chart is laid out here, in percent, and drawn by its template."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial

from caravel_billing.base.money import format_amount
from caravel_billing.operations.report.figures import Report
from caravel_billing.operations.report.sections import METHODS

_LIGHTNING, _WENT_BACK = ("wallet", "lightning", "deposit", "surplus"), ("refund", "dispute")


@dataclass(frozen=True)
class Bar:
    month: int
    series: int
    top: float
    height: float


@dataclass(frozen=True)
class Chart:
    title: str
    latest: str
    months: list[date]
    series: list[str]
    bars: list[Bar]
    zero: float  # where the axis is, from the top
    highest: str
    table: dict[str, list[str]]  # the same figures in words, by column


def charts_of(reports: Sequence[Report]) -> list[Chart]:
    money = partial(format_amount, currency=reports[-1].currency)
    totals = [each.totals for each in reports]

    def collected(methods: Sequence[str]) -> list[int]:
        return [sum(x.amount for x in each.collected if x.method in methods) for each in reports]

    other = [each for each in METHODS if each not in (*_LIGHTNING, *_WENT_BACK, "card")]
    ways = {"Lightning": _LIGHTNING, "Card": ("card",), "Other": other, "Returned": _WENT_BACK}
    by_way = {name: collected(methods) for name, methods in ways.items()}
    by_method = {name: amounts for method, name in METHODS.items() if any(amounts := collected([method]))}
    new = [each.tenants.new if each.tenants else 0 for each in reports]
    lost = [each.tenants.lost if each.tenants else 0 for each in reports]
    chart = partial(_chart, [date.fromisoformat(f"{each.month}-01") for each in reports])
    recurring, owed = [each.recurring for each in totals], [each.owed for each in totals]
    with_total = by_method | {"Total": [each.collected for each in totals]}
    return [
        chart("Recurring revenue", money(recurring[-1]), {"A month": recurring}, money),
        chart("Collected", money(totals[-1].collected), by_way, money, with_total),
        chart("Owed", money(owed[-1]), {"Owed": owed}, money),
        chart(
            "Tenants",
            f"{new[-1]:,} new, {lost[-1]:,} lost",
            {"New": new, "Lost": [-each for each in lost]},
            lambda count: f"{abs(count):,}",
        ),
    ]


def _chart(
    months: list[date],
    title: str,
    latest: str,
    series: Mapping[str, Sequence[int]],
    in_words: Callable[[int], str],
    table: Mapping[str, Sequence[int]] | None = None,
) -> Chart:
    by_month = list(zip(*series.values(), strict=True))
    highest = max(sum(each for each in values if each > 0) for values in by_month)
    span = highest + max(-sum(each for each in values if each < 0) for values in by_month)
    zero, bars = 100 * highest / span if span else 100, []
    for month, values in enumerate(by_month):
        above = below = zero
        for number, value in enumerate(values):
            height = 100 * abs(value) / (span or 1)
            above, below = above - height * (value > 0), below + height * (value < 0)
            bars += [Bar(month, number, above if value > 0 else below - height, height)] if value else []
    words = {name: [in_words(each) for each in values] for name, values in (table or series).items()}
    return Chart(title, latest, months, list(series), bars, zero, in_words(highest), words)
