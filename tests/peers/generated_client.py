"""Signs up a tenant and reads their invoice, with what openapi-python-client made of our document."""

import base64
import json
import sys

import httpx
from aionostr.event import Event
from aionostr.key import PrivateKey
from generated import AuthenticatedClient
from generated.api.health import get_metrics
from generated.api.invoices import get_invoice
from generated.api.relays import create_relay
from generated.api.tenants import create_tenant, list_tenant_invoices
from generated.models import NewRelay

api_url, control_url = sys.argv[1:]
key = PrivateKey()


def sign(request):
    event = Event(
        key.public_key.hex(), kind=27235, tags=[["u", str(request.url)], ["method", request.method]]
    )
    event.sign(key.hex())
    request.headers["Authorization"] = (
        "Nostr " + base64.b64encode(json.dumps(event.to_json_object()).encode()).decode()
    )


client = AuthenticatedClient(
    api_url, token="signed below", httpx_args={"auth": lambda x: sign(x) or x, "trust_env": False}
)
tenant = create_tenant.sync(client=client).data
create_relay.sync(client=client, body=NewRelay(subdomain="python", plan="growth"))
httpx.post(f"{control_url}/clock", json={"advance_seconds": 2}, trust_env=False, timeout=60)
(listed,) = list_tenant_invoices.sync(tenant.pubkey, client=client).data
invoice = get_invoice.sync(listed.id, client=client).data
print(json.dumps([invoice.number, invoice.total, get_metrics.sync(client=client).code]))
