"""The operator's console."""

from fastapi import APIRouter

from caravel_billing.web.admin import actions, lists, pages

__all__ = ["router"]

router = APIRouter(include_in_schema=False)
router.include_router(pages.router)
router.include_router(actions.router)
router.include_router(lists.router)
