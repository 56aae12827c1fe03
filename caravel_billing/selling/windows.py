"""What a closed window costs, from the history of activity alone. It is pure."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import pairwise

from caravel_billing.clock import HOUR
from caravel_billing.config import Config
from caravel_billing.gateways.provider import Line
from caravel_billing.money import half_up
from caravel_billing.store.records import Activity


def window_lines(config: Config, history: Iterable[Activity], start: int, end: int) -> list[Line]:
    """One for each relay and paid plan, and for each add-on. `history` is in the order of ids."""
    by_subject = defaultdict(list)
    for activity in history:
        by_subject[activity.resource_type, activity.resource_id].append(activity)
    lines, window_hours = [], (end - start) // HOUR
    for activities in by_subject.values():
        ordered = in_order(activities)
        for plan_id, seconds in active_seconds(ordered, start, end).items():
            plan, hours = config.products.get(plan_id), min(-(-seconds // HOUR), window_hours)
            if plan and (amount := half_up(Fraction(plan.amount * hours, window_hours))):
                subdomain = ordered[-1].data.get("subdomain")
                name = f"{subdomain}: {plan.name}" if subdomain else plan.name
                lines.append(Line(f"{name}, {hours} of {window_hours} hours", amount, start, end))
    return lines


def in_order(activities: Sequence[Activity]) -> list[Activity]:
    """The platform's by `seq`, however late they came; each of billing's own after what it knew of."""
    places, highest = {}, -1
    for activity in activities:
        seq = activity.data.get("seq", highest)
        places[activity.id], highest = seq, max(highest, seq)
    return sorted(activities, key=lambda activity: (places[activity.id], activity.id))


def active_seconds(ordered: Sequence[Activity], start: int, end: int) -> Counter[str]:
    """By plan."""
    seconds = Counter[str]()
    for activity, (since, until) in zip(
        ordered, pairwise([*_moments(ordered, start, end), end]), strict=True
    ):
        if activity.data["status"] == "active" and until > since:
            seconds[activity.data["plan"]] += until - since
    return seconds


def _moments(ordered: Sequence[Activity], start: int, end: int) -> Iterator[int]:
    """Inside the window, and never running backwards, whatever the platform's clock did."""
    moment = start
    for activity in ordered:
        moment = min(max(moment, activity.created_at), end)
        yield moment
