"""Which of billing's steps a history took, and which states it stored."""

import ast
import sqlite3
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints
from unittest.mock import patch

from caravel_billing import core
from caravel_billing.core.tenants.pass_context import Step
from caravel_billing.store.schema import TABLES

CORE = Path(core.__file__).parent


def everything():
    """What to call each step, by its file and line, and each state, by its column and value."""
    states = {(f"{table}.{column}", value) for table, column, values in _state_columns() for value in values}
    return dict(_steps()) | {each: "state {} = {}".format(*each) for each in sorted(states)}


@contextmanager
def noting_steps(reached):
    make = Step.__init__

    def make_noted(step, summary, act, due_at=0):
        rule = sys._getframe(1)
        place = rule.f_code.co_filename, rule.f_lineno

        def noted(context):
            reached.add(place)
            return act(context)

        make(step, summary, noted, due_at)

    with patch.object(Step, "__init__", make_noted):
        yield


def note_states(path):
    """Triggers see even a state that lasts for one transaction."""
    with closing(sqlite3.connect(path)) as db:
        db.execute("CREATE TABLE reached (name, value, PRIMARY KEY (name, value))")
        for table, column, _ in _state_columns():
            row = f"'{table}.{column}', new.\"{column}\""
            for name, event in (("new", "INSERT"), ("changed", f'UPDATE OF "{column}"')):
                db.execute(
                    f'CREATE TRIGGER {name}_{table}_{column} AFTER {event} ON {table} WHEN new."{column}" '
                    f"NOT NULL BEGIN INSERT INTO reached VALUES ({row}) ON CONFLICT DO NOTHING; END"
                )


def noted_states(path):
    with closing(sqlite3.connect(path)) as db:
        return set(db.execute("SELECT name, value FROM reached"))


def _steps():
    for file in sorted(CORE.rglob("*.py")):
        source = file.read_text()
        for node in ast.walk(ast.parse(source)) if "Step(" in source else ():
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == Step.__name__:
                name = f"step {file.relative_to(CORE)}:{node.lineno} {ast.unparse(node.args[0])}"
                yield (str(file), node.lineno), name


def _state_columns():
    for record, table in TABLES.items():
        for column, kind in get_type_hints(record).items():
            for each in (kind, *get_args(kind)):
                if get_origin(each) is Literal:
                    yield table.name, column, get_args(each)
