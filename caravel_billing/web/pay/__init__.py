"""The tenant's pay page. Its link is its own authority, so it is neither cached nor passed on."""

from fastapi import APIRouter

from caravel_billing.web.pay import links, routes

__all__ = ["router"]

router = APIRouter(tags=["pay"])
router.include_router(routes.router)
router.include_router(links.router)
