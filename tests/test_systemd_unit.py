import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

UNIT = Path(__file__).parents[1] / "systemd" / "caravel-billing.service"
pytestmark = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")


def analyze(*args):
    return subprocess.run(["systemd-analyze", *args], capture_output=True, text=True, check=True)


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    # It insists that the program exists.
    copy = tmp_path / UNIT.name
    copy.write_text(UNIT.read_text().replace("/opt/caravel-billing/bin/caravel-billing", sys.executable))
    assert UNIT.name not in analyze("verify", copy).stderr


def test_the_units_exposure_is_under_two():
    report = analyze("security", "--offline=true", UNIT).stdout
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) < 2.0
