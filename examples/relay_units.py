#!/usr/bin/env python3
"""Keeps one systemd unit running for each active relay, and answers orders. It needs only Python.

    caravel-billing activity follow --cursor /var/lib/relay-units/cursor --exec /usr/local/bin/relay_units.py

The relay `pizza` runs as relay@pizza.service, a template of your own in which %I is the subdomain.
Which relay has which unit is kept in units.json, in $STATE_DIRECTORY or else the current directory.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

STATE = Path(os.environ.get("STATE_DIRECTORY", "."), "units.json")
MAX_UNIT_CHARS = 255
ANSWERS = ("complete_relay_sync", "fail_relay_sync")  # what this script has itself reported


class Unfit(Exception):
    """Trying again would not help, and would hold up every other relay."""


def unit_of(subdomain: str) -> str:
    """Escaped as systemd-escape does it, so that a name is never a pattern or another unit."""
    # The template may well put %I in a path, where a slash or ".." would lead elsewhere.
    if "/" in subdomain or subdomain.startswith("."):
        raise Unfit("The name has a slash or starts with a dot.")
    escaped = re.sub(rb"[^a-z0-9:_.]", lambda byte: b"\\x%02x" % byte[0][0], subdomain.lower().encode())
    unit = f"relay@{escaped.decode()}.service"
    if len(unit) > MAX_UNIT_CHARS:
        raise Unfit("The name is too long for a systemd unit.")
    return unit


def systemctl(verb: str, unit: str) -> None:
    subprocess.run(["systemctl", verb, "--now", "--", unit], check=True)


def save(units: dict[str, dict[str, str]]) -> None:
    draft = STATE.with_suffix(".new")
    draft.write_text(json.dumps(units, indent=2))
    draft.replace(STATE)


def obey(relay: str, tenant: str, subdomain: str, is_active: bool) -> None:
    """A unit stays with its first tenant, since it leads to their data."""
    units = json.loads(STATE.read_text()) if STATE.exists() else {}
    for unit, holder in units.items():
        if holder["relay"] == relay and not (is_active and holder["name"] == subdomain.lower()):
            systemctl("disable", unit)  # it is off, suspended or renamed
            holder["relay"] = ""
            save(units)
    if not is_active:
        return
    unit = unit_of(subdomain)
    if unit in units and (units[unit]["tenant"] != tenant or units[unit]["relay"] not in ("", relay)):
        raise Unfit("Another relay has that name.")
    units[unit] = {"tenant": tenant, "relay": relay, "name": subdomain.lower()}
    save(units)
    systemctl("enable", unit)


def main() -> int:
    activity = json.load(sys.stdin)
    if activity["resource_type"] != "relay" or activity["activity_type"] in ANSWERS:
        return 0
    relay, state = activity["resource_id"], activity["data"]
    error, code = None, 0
    try:
        obey(relay, activity["tenant"], state["subdomain"], state["status"] == "active")
    except Unfit as unfit:
        error = str(unfit)
    except subprocess.CalledProcessError as failed:
        error, code = f"systemctl {failed.cmd[1]} exited with code {failed.returncode}.", 1
    if error:
        print(f"Relay {relay!r}: {error}", file=sys.stderr)
    if activity["activity_type"] != "provision_relay":
        return code
    # Billing asks again after a failure, and in the end gives the order up.
    answer = ["caravel-billing", "relays", "synced", *(["--error", error] if error else []), "--", relay]
    return subprocess.run(answer, stdout=subprocess.DEVNULL).returncode


if __name__ == "__main__":
    sys.exit(main())
