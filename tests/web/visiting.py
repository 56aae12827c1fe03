"""The pay page as a browser without JavaScript meets it."""

import html
import re

BROWSER = {"Accept": "text/html"}


class Visit:
    def __init__(self, client, path):
        self.client = client
        self.path = path

    async def open(self):
        response = await self.client.get(self.path, headers=BROWSER)
        assert response.status_code == 200
        return response

    async def read(self):
        return words(await self.open())

    async def send(self, **form):
        return await self.client.post(self.path, data=form, headers=BROWSER, follow_redirects=True)

    async def bolt11(self):
        found = re.search(r'href="lightning:([^"]+)"', (await self.open()).text)
        return found and found[1]

    async def version(self):
        return (await self.client.get(f"{self.path}/status")).json()["data"]["version"]


def words(response):
    assert response.headers["Content-Type"].startswith("text/html")
    markup = re.sub(r"<(style|script)>.*?</\1>", "", response.text, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", "", markup)).split())
