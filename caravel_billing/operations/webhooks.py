"""What admins see of the webhook endpoints, and sending to one again."""

from dataclasses import dataclass, replace

from sqlalchemy import func, select

from caravel_billing.base.errors import InvalidInput, NotFound
from caravel_billing.config import Config
from caravel_billing.config.sections import Webhook
from caravel_billing.core.tenants import activity, security_log
from caravel_billing.core.tenants.webhook_progress import WEBHOOKS, Progress, read_progress, save_progress
from caravel_billing.store.records import activities
from caravel_billing.store.transaction import Tx
from caravel_billing.work import queue

NONE_CONFIGURED = "No endpoint is configured: add a [[webhooks]] table."


@dataclass(frozen=True)
class EndpointState:
    """It holds no secret: of the URL there is only the origin."""

    id: str
    origin: str
    types: tuple[str, ...] | None  # None is all
    status: str  # "not_started", "up_to_date", "sending" or "failing"
    after: int | None = None  # the id of the last activity that was dealt with
    waiting: int = 0
    next_activity: int | None = None
    delivered_at: int | None = None
    failures: int = 0
    failing_since: int | None = None
    error: str | None = None
    next_try_at: int | None = None


def list_endpoints(tx: Tx, config: Config) -> list[EndpointState]:
    """In the order of the configuration."""
    return [_state(tx, endpoint) for endpoint in config.webhooks]


def resend(tx: Tx, config: Config, endpoint_id: str | None, first_id: int, *, admin: str) -> EndpointState:
    """Goes on from activity `first_id`, be that earlier or later. A sole endpoint need not be named."""
    endpoint, last_id = _find(config, endpoint_id), activity.last_id(tx)
    if not 0 <= first_id <= last_id + 1:
        raise InvalidInput(f"The feed ends at activity {last_id}: give an id from 1 to {last_id + 1}.")
    before = read_progress(tx, endpoint.id, lock=True)
    after = max(first_id - 1, 0)
    moved = replace(before or Progress(after), after=after)
    if not _waiting(tx, endpoint, after)[0]:  # then nothing is left to fail
        moved = Progress(after, moved.delivered_at)
    save_progress(tx, endpoint.id, moved)
    queue.mark_due(tx, WEBHOOKS, [endpoint.id])
    was_after = before.after if before else None
    security_log.record(
        tx, admin, "resend_webhooks", endpoint=endpoint.id, first_activity=after + 1, was_after=was_after
    )
    return _state(tx, endpoint)


def _find(config: Config, endpoint_id: str | None) -> Webhook:
    if not config.webhooks:
        raise NotFound(NONE_CONFIGURED)
    found = [each for each in config.webhooks if endpoint_id is None or each.id == endpoint_id.strip()]
    known = ", ".join(f"{each.id} ({each.origin})" for each in config.webhooks)
    if not found:  # what was given is not repeated, since it may be the URL
        raise NotFound(f"No endpoint has that id: use one of {known}.")
    if len(found) > 1:
        raise InvalidInput(f"There are several endpoints: name one of {known}.")
    return found[0]


def _state(tx: Tx, endpoint: Webhook) -> EndpointState:
    progress = read_progress(tx, endpoint.id)
    if progress is None:
        return EndpointState(endpoint.id, endpoint.origin, endpoint.types, "not_started")
    waiting, next_activity = _waiting(tx, endpoint, progress.after)
    due_at_ms = queue.work_of(tx, WEBHOOKS, endpoint.id).due_at_ms
    return EndpointState(
        endpoint.id,
        endpoint.origin,
        endpoint.types,
        status="failing" if progress.failures else "sending" if waiting else "up_to_date",
        after=progress.after,
        waiting=waiting,
        next_activity=next_activity,
        delivered_at=progress.delivered_at,
        failures=progress.failures,
        failing_since=progress.failing_since,
        error=progress.error,
        next_try_at=due_at_ms // 1000 if progress.failures and due_at_ms else None,
    )


def _waiting(tx: Tx, endpoint: Webhook, after: int) -> tuple[int, int | None]:
    """How many activities it has yet to get, and the id of the first."""
    statement = select(func.count(), func.min(activities.c.id)).where(activities.c.id > after)
    if endpoint.types is not None:
        statement = statement.where(activities.c.activity_type.in_(endpoint.types))
    ((count, first_id),) = tx.rows(statement)
    return count, first_id
