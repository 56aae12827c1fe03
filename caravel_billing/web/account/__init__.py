"""The page on which a signed-in tenant orders, changes and pays."""

from caravel_billing.web.account.routes import router

__all__ = ["router"]
