"""Everything that the daemon talks to, running on loopback and sharing one clock."""

import secrets
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, field

from caravel_billing.gateways.nostr.tasks import background_tasks
from caravel_billing.sandbox.clock import OffsetClock
from caravel_billing.sandbox.lightning import OPERATOR, LightningNetwork
from caravel_billing.sandbox.loopback import HOST, free_port, serving
from caravel_billing.sandbox.prices import PriceSources
from caravel_billing.sandbox.relay import local_relay
from caravel_billing.sandbox.stripe import StripeStandIn, WebhookSender, stripe_app
from caravel_billing.sandbox.wallets import WalletService

PAY_TIMEOUT_SECONDS = 2


@dataclass(frozen=True)
class StandIns:
    clock: OffsetClock
    relay_url: str
    stripe: StripeStandIn
    stripe_secret_key: str = field(repr=False)
    stripe_webhook_secret: str = field(repr=False)
    webhooks: WebhookSender
    lightning: LightningNetwork
    wallets: WalletService
    operator_nwc_url: str = field(repr=False)
    prices: PriceSources
    prices_url: str
    api_port: int  # left free for the daemon

    @property
    def idle(self) -> bool:
        return self.webhooks.idle and self.wallets.idle

    def next_due_ms(self) -> int | None:
        moments = (self.stripe.next_due_at(), self.lightning.next_due_at())
        return min((moment * 1000 for moment in moments if moment is not None), default=None)

    def run_due(self) -> None:
        self.stripe.run_due()
        self.lightning.run_due()

    @contextmanager
    def without_deliveries(self) -> Iterator[None]:
        """No webhook or notification is sent, and Stripe's events are the caller's to take."""
        self.webhooks.is_paused, self.wallets.notifications = True, False
        try:
            yield
        finally:
            self.webhooks.is_paused, self.wallets.notifications = False, True


@asynccontextmanager
async def open_stand_ins(months_back: int = 0) -> AsyncIterator[StandIns]:
    clock, prices = OffsetClock(months_back), PriceSources()
    secret_key, webhook_secret = f"sk_test_{secrets.token_hex(16)}", f"whsec_{secrets.token_hex(16)}"
    # Ids differ from run to run, so a database that outlives one takes no new object for an old one.
    stripe = StripeStandIn(clock, secret_key=secret_key, seed=secrets.randbits(32))
    lightning = LightningNetwork(clock, pay_timeout_seconds=PAY_TIMEOUT_SECONDS)
    async with AsyncExitStack() as stack:
        relay_url = await stack.enter_async_context(local_relay())
        wallets = await stack.enter_async_context(WalletService(lightning, relay_url))
        stripe.base_url = await stack.enter_async_context(serving(stripe_app(stripe)))
        prices_url = await stack.enter_async_context(serving(prices.app))
        api_port = free_port()
        webhooks = WebhookSender(stripe, f"http://{HOST}:{api_port}/stripe/webhook", webhook_secret)
        (await stack.enter_async_context(background_tasks())).start_soon(webhooks.run)
        yield StandIns(
            clock=clock,
            relay_url=relay_url,
            stripe=stripe,
            stripe_secret_key=secret_key,
            stripe_webhook_secret=webhook_secret,
            webhooks=webhooks,
            lightning=lightning,
            wallets=wallets,
            operator_nwc_url=await wallets.connect(OPERATOR),
            prices=prices,
            prices_url=prices_url,
            api_port=api_port,
        )
