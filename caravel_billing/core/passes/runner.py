"""A tenant's pass: ask each rule what it needs, do the first thing that is due, and ask again."""

from collections.abc import Callable, Iterator

from caravel_billing.base.errors import NotFound, Unavailable
from caravel_billing.config import Config
from caravel_billing.core.passes import stalls
from caravel_billing.core.services import Services
from caravel_billing.core.tenants.account import Account, load_account
from caravel_billing.core.tenants.pass_context import PassContext, Step
from caravel_billing.core.tenants.transfers import forward_hints
from caravel_billing.store.database import DatabaseUnavailable
from caravel_billing.work.queue import LeaseLost
from caravel_billing.work.worker import Job

MAX_STEPS = 200


# All that a tenant needs, now or later, most urgent first. It is pure, so it is also the dry run.
Agenda = Callable[[Config, Account, int], Iterator[Step]]


async def run_pass(services: Services, agenda: Agenda, job: Job) -> None:
    """A step that fails is passed over, so that it holds up no other; the worker then tries again."""
    try:
        context = PassContext(services, job, await services.db.read(load_account, job.lease.key))
    except NotFound:
        if await services.db.write(forward_hints, job.lease.key):
            return
        raise
    failures: dict[str, Exception] = {}
    for _ in range(MAX_STEPS):
        now_ms = services.clock.now_ms()
        steps = (
            x for x in agenda(services.config, context.account, context.now) if x.summary not in failures
        )
        step = _first_due(steps, now_ms)
        if step is None or _due_ms(step) > now_ms:
            job.due_at_ms = _due_ms(step) if step else None
            break
        try:
            await step.act(context)
        except (LeaseLost, DatabaseUnavailable):
            raise
        except Exception as error:
            failures[step.summary] = error
    else:
        last = step.summary if step else ""
        failures = {
            last: Unavailable(f"The tenant still needs more after {MAX_STEPS} steps, the last being: {last}.")
        }
    if not failures:
        await stalls.note_success(context)
        return
    summary, failure = next(iter(failures.items()))
    await stalls.note_failure(context, summary, failure)
    raise failure


def _first_due(steps: Iterator[Step], now_ms: int) -> Step | None:
    """The first that is due, without asking the rules after it; else the one that will be due soonest."""
    later = []
    for step in steps:
        if _due_ms(step) <= now_ms:
            return step
        later.append(step)
    return min(later, key=_due_ms, default=None)


def _due_ms(step: Step) -> int:
    return round(step.due_at * 1000)
