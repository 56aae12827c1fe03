"""Runs a script of this folder, which is written on other people's nostr libraries."""

import json
import shutil
from pathlib import Path

import anyio
import pytest

FOLDER = Path(__file__).parent


def node_command(script):
    """Skips the test where the peers cannot run."""
    _need_peers()
    return [shutil.which("node"), str(FOLDER / script)]


def peer_source(path):
    """A script for a browser, from the installed packages."""
    _need_peers()
    return (FOLDER / "node_modules" / path).read_text("utf-8")


def _need_peers():
    if not (shutil.which("node") and (FOLDER / "node_modules" / ".installed").exists()):
        pytest.skip("The npm peers are not installed: install nodejs and npm, then run tests/peers/install.")


async def run_peer(script, request):
    """JSON in, JSON out."""
    done = await anyio.run_process(node_command(script), input=json.dumps(request).encode(), check=False)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)
