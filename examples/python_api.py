"""Orders a relay through the Python API, and follows the activity bus until the tenant has been billed.

    python examples/python_api.py play/config.toml TENANT_PUBKEY

A daemon that runs on the same configuration does the billing. To be that daemon, also run `billing.run()`.
"""

import asyncio
import sys

from caravel_billing import Billing, load_config


async def main(config_path: str, tenant: str) -> None:
    async with Billing.open(load_config(config_path)) as billing:
        relay = await billing.commands.create_relay(tenant=tenant, subdomain="bakery", plan="basic")
        async for activity in billing.activity.subscribe(after=0):
            if activity.tenant != relay.tenant:
                continue
            print(activity.activity_type)
            if activity.activity_type == "invoice_opened":
                quote = await billing.create_bolt11(activity.resource_id)
                print(f"Pay {quote.amount_sats} sats to {quote.bolt11}")
                return


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    asyncio.run(main(*sys.argv[1:]))
