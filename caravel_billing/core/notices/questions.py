"""Queues an answer to each DM that is due one. Of a message's text only the command is kept."""

import time
from collections.abc import Sequence
from itertools import pairwise

import structlog

from caravel_billing.base.clock import DAY, HOUR, MINUTE
from caravel_billing.base.errors import OverLimit
from caravel_billing.config import Config
from caravel_billing.core.services import Services
from caravel_billing.core.tenants import limits
from caravel_billing.core.tenants.notify import NOTICES, notice_key
from caravel_billing.gateways.messaging import IncomingMessage
from caravel_billing.store.records import Notice, notices
from caravel_billing.store.transaction import UNNUMBERED, Tx
from caravel_billing.store.work_records import LISTENING_SINCE, Setting
from caravel_billing.work.queue import mark_due

COMMANDS = ("pay", "status", "login", "help")
MAX_AGE_SECONDS = 10 * MINUTE
MAX_AHEAD_SECONDS = 5 * MINUTE  # the sender's clock may be fast

MAX_PER_KEY_HOUR = 12
# A conversation ends after a day without an answer. A mere rate would let a slow robot go on for ever.
PAUSE_SECONDS = DAY
MAX_PER_CONVERSATION = 30
MAX_NOT_UNDERSTOOD = 5  # in a row
KEEP_ANSWERS_SECONDS = (MAX_PER_CONVERSATION + 1) * PAUSE_SECONDS

log = structlog.get_logger()


def parse_command(text: str) -> str | None:
    """One of `COMMANDS`, if the message is that word alone."""
    word = text.strip().removeprefix("/").rstrip(".!?").lower()
    return word if word in COMMANDS else None


def start_listening(tx: Tx) -> None:
    """What was written before a database's first start is not its to answer."""
    tx.add_new(Setting(LISTENING_SINCE, str(int(time.time()))))


async def receive_messages(services: Services, messages: Sequence[IncomingMessage]) -> None:
    now = int(time.time())
    recent = [each for each in messages if -MAX_AHEAD_SECONDS <= now - each.written_at <= MAX_AGE_SECONDS]
    if recent and (refused := await services.db.write(_queue_answers, services.config, recent)):
        log.info("dms_over_limit", count=refused)


def may_be_answered(earlier: Sequence[Notice], is_understood: bool, now: int) -> bool:
    """`earlier` are the latest answers to one key, newest first."""
    times = [now, *(each.created_at for each in earlier)]
    pauses = (count for count, (later, at) in enumerate(pairwise(times)) if later - at >= PAUSE_SECONDS)
    conversation = earlier[: next(pauses, len(earlier))]
    puzzled = [not each.facts["understood"] for each in conversation[:MAX_NOT_UNDERSTOOD]]
    return (
        len(conversation) < MAX_PER_CONVERSATION
        and sum(now - each.created_at < HOUR for each in conversation) < MAX_PER_KEY_HOUR
        and (is_understood or sum(puzzled) < MAX_NOT_UNDERSTOOD)
    )


def _queue_answers(tx: Tx, config: Config, messages: Sequence[IncomingMessage]) -> int:
    """Gives how many were over a limit."""
    tx.lock("answers")  # every daemon hears every message, and they count together
    since = int(tx.setting(LISTENING_SINCE) or time.time())
    answered, refused = [], 0
    for message in sorted(messages, key=lambda each: (each.written_at, each.id)):
        sender, command = message.sender, parse_command(message.text)
        key = notice_key(sender, "answer", message.id)
        if message.written_at < since or tx.find(Notice, notices.c.key == key):
            continue
        theirs = (notices.c.recipient == sender) & notices.c.asked_by.is_not(None)
        earlier = tx.find(Notice, theirs, order=[notices.c.id.desc()], limit=MAX_PER_CONVERSATION)
        asker = limits.asker_of(tx, config, sender)
        if not may_be_answered(earlier, command is not None, tx.now) or not _has_room(tx, config, sender):
            refused += 1
            continue
        # Dated by its question, so that clients show it below that, and show a repeat of it once.
        at = max([message.written_at, *(each.written_at or 0 for each in earlier)]) + 1
        facts = {"understood": command is not None}
        tx.add(Notice(UNNUMBERED, key, sender, command or "help", facts, tx.now, at, asked_by=asker))
        answered.append(sender)
    mark_due(tx, NOTICES, answered)
    return refused


def _has_room(tx: Tx, config: Config, pubkey: str) -> bool:
    try:
        limits.spend(tx, config, pubkey, limits.ANSWERS)
    except OverLimit:
        return False
    return True
