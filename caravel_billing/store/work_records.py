"""What the daemon stores about its own work: the queue, runs, intents, cursors, the security log."""

from dataclasses import dataclass
from typing import Any

from caravel_billing.store.schema import index, table


@dataclass(frozen=True, slots=True)
class Work:
    kind: str
    key: str
    due_at_ms: int | None = None
    lease: str | None = None
    lease_until_ms: int | None = None
    failures: int = 0
    error: str | None = None


work = table(
    "work",
    Work,
    index("work_by_due_time", "due_at_ms", where="due_at_ms IS NOT NULL"),
    index("work_leased", "lease_until_ms", where="lease_until_ms IS NOT NULL"),
    index("work_failing", "failures", where="failures > 0"),
    key=("kind", "key"),
)


@dataclass(frozen=True, slots=True)
class Run:
    """One finished run of a schedule."""

    schedule: str
    slot: int
    finished_at: int
    counts: dict[str, int]


runs = table("runs", Run, key=("schedule", "slot"))


@dataclass(frozen=True, slots=True)
class Intent:
    """Something that we set out to create in Stripe. Its id is the idempotency key."""

    purpose: str
    id: str
    params: dict[str, Any]
    expires_at: int


intents = table("intents", Intent)


@dataclass(frozen=True, slots=True)
class AdminAction:
    """A line of the security log."""

    id: int
    created_at: int
    admin: str
    action: str
    details: dict[str, Any]
    tenant: str | None = None  # the one that `details` names


security_log = table("security_log", AdminAction, index("security_log_by_tenant", "tenant"), serial=True)


@dataclass(frozen=True, slots=True)
class DoneAction:
    """An admin's action that was sent with a key, so that sending it again does nothing."""

    key_hash: str
    action_hash: str  # of what was asked
    created_at: int


done_actions = table("done_actions", DoneAction)


@dataclass(frozen=True, slots=True)
class Setting:
    """A small value that outlives the process, such as a cursor."""

    name: str
    value: str


settings = table("settings", Setting)

LISTENING_SINCE = "listening_since"  # the wall time from which DMs to the robot are answered
