"""Routes for whatever watches the daemon."""

from fastapi import APIRouter

from caravel_billing.web.envelope import Ok

router = APIRouter(tags=["health"])


@router.get("/healthz")
async def check_health() -> Ok[None]:
    """Answers for as long as the process does. It asks nothing of the database or of Stripe."""
    return Ok(data=None)
