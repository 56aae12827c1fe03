import pytest

from caravel_billing.sandbox.assembly import open_sandbox
from caravel_billing.sandbox.outsider import open_outsider
from tests.browser import chromium


@pytest.fixture
async def outsider(tmp_path, request):
    marker = request.node.get_closest_marker("config")
    async with (
        open_sandbox(tmp_path, marker.args[0] if marker else {}) as sandbox,
        open_outsider(sandbox.manifest) as client,
    ):
        yield client


@pytest.fixture
async def browser():
    """The size of a phone."""
    if not (chromium.BINARY and chromium.DRIVER):
        pytest.skip("chromium and chromedriver are not on PATH (Debian: chromium, chromium-driver)")
    async with chromium.open_browser() as opened:
        await opened.emulate(
            "setDeviceMetricsOverride", width=375, height=667, deviceScaleFactor=2, mobile=True
        )
        yield opened
