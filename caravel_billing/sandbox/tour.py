"""Plays the story that fits the sandbox's way of billing."""

from caravel_billing.sandbox.directory import Manifest
from caravel_billing.sandbox.narrator import Narrator
from caravel_billing.sandbox.outsider import open_outsider
from caravel_billing.sandbox.tour_arrears import ArrearsTour
from caravel_billing.sandbox.tour_subscriptions import SubscriptionTour


async def play_tour(manifest: Manifest, *, in_arrears: bool = False) -> None:
    """Raises `StoryBroken` unless all of it happens."""
    async with open_outsider(manifest) as outsider:
        await (ArrearsTour if in_arrears else SubscriptionTour)(outsider, Narrator()).play()
