"""PyPI's `nostr-relay`, on loopback. Unlike nostr-sdk's relay it stores NWC requests, and replays them."""

import json
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

VENV = Path(__file__).parent / ".venv"
SERVE = """
import socket, sys, sqlalchemy, uvicorn
from nostr_relay.storage import get_metadata
from nostr_relay.web import create_app
config = uvicorn.Config(create_app("relay.yaml"), log_level="warning")
get_metadata().create_all(sqlalchemy.create_engine("sqlite:///relay.db"))
uvicorn.Server(config).run([socket.socket(fileno=int(sys.argv[1]))])
"""
CONFIG = {
    "storage": {
        "sqlalchemy.url": "sqlite+aiosqlite:///relay.db",
        "validators": ["nostr_relay.validators.is_signed"],
    },
    "verification": {"nip05_verification": "disabled"},
    "authentication": {"enabled": False},
}


@contextmanager
def python_relay(directory):
    """Yields its URL at once: the port is ours, so a caller's connection waits until the relay is up."""
    if not (VENV / "installed").exists():
        pytest.skip("nostr-relay is not installed: run tests/peers/install, which says why if it cannot be.")
    (directory / "relay.yaml").write_text(json.dumps(CONFIG))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [VENV / "bin" / "python", "-c", SERVE, str(listener.fileno())]
        with subprocess.Popen(command, cwd=directory, pass_fds=[listener.fileno()]) as process:
            try:
                yield f"ws://127.0.0.1:{listener.getsockname()[1]}"
            finally:
                process.kill()
