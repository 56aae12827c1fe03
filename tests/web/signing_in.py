"""A browser without JavaScript that has signed in."""

import html
import re
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import httpx

from tests.web.visiting import BROWSER, Visit


@asynccontextmanager
async def new_browser(api):
    """At `public_url` itself, since cookies and origins depend on it."""
    headers = BROWSER | {"Origin": "https://" + urlsplit(api.public_url).netloc}
    transport = httpx.ASGITransport(api.app)
    async with httpx.AsyncClient(transport=transport, base_url=api.public_url, headers=headers) as client:
        yield client


async def link_for(api, person):
    return (await api.data(person, "POST", "/login-links"))["url"]


async def sign_in(api, client, person, path="/account"):
    assert (await client.post(await link_for(api, person))).status_code == 303
    return Visit(client, path)


def hidden_fields(response):
    found = re.findall(r'<input type="hidden" name="(\w+)" value="([^"]*)"', response.text)
    return {name: html.unescape(value) for name, value in found}


def figures(response):
    """What a review page shows in bold, by its id."""
    return dict(re.findall(r'<strong id="([\w-]+)">([^<]*)</strong>', response.text))


async def choose(page, action, **form):
    """Reviews and confirms. Gives the figures that were shown."""
    review = await page.send(action=action, **form)
    assert (review.status_code, "shown" in hidden_fields(review)) == (200, True)
    assert (await page.send(action=action, **hidden_fields(review))).url.params["done"] == action
    return figures(review)
