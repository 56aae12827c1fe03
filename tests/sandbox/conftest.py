import pytest


@pytest.fixture
async def sandbox(tmp_path, request):
    """A whole sandbox in this process. `@pytest.mark.config` overrides its keys."""
    from caravel_billing.sandbox.assembly import open_sandbox  # the stand-ins' own tests need no daemon

    marker = request.node.get_closest_marker("config")
    async with open_sandbox(tmp_path, marker.args[0] if marker else None) as running:
        yield running


@pytest.fixture
async def outsider(sandbox):
    from caravel_billing.sandbox.outsider import open_outsider

    async with open_outsider(sandbox.manifest) as client:
        yield client
