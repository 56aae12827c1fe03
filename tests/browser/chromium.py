"""The installed Chromium, headless. Selenium blocks, so each call leaves the sandbox's event loop."""

import base64
import io
import os
import shutil
from contextlib import asynccontextmanager
from pathlib import Path

import zxingcpp
from anyio.to_thread import run_sync
from PIL import Image
from pypdf import PdfReader
from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException, TimeoutException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from tests.peers.node import peer_source

BINARY, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
PATIENCE_SECONDS = 30
FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)
_AXE = "return axe.run().then((x) => x.violations.map((v) => `${v.id}: ${v.nodes.map((n) => n.html)}`))"


class Browser:
    def __init__(self, driver):
        self.driver = driver

    async def open(self, url):
        await run_sync(self.driver.get, url)

    async def run(self, script):
        return await run_sync(self.driver.execute_script, script)

    async def emulate(self, command, **params):
        await run_sync(self.driver.execute_cdp_cmd, f"Emulation.{command}", params)

    async def press(self, label):
        """By keyboard."""
        path = f"//*[self::button or self::summary or self::a][starts-with(normalize-space(), '{label}')]"
        await run_sync(lambda: self._shown(path).send_keys(webdriver.Keys.ENTER))

    async def type(self, field, text):
        await run_sync(lambda: self._shown(f"//*[@name='{field}']").send_keys(text))

    async def until(self, script):
        wait = WebDriverWait(self.driver, PATIENCE_SECONDS, 0.05, [StaleElementReferenceException])
        try:
            await run_sync(wait.until, lambda driver: driver.execute_script(f"return {script}"))
        except TimeoutException:
            shown = await self.run("return document.body.innerText")
            raise AssertionError(f"Never true: {script}. The page says:\n{shown}") from None

    async def sees(self, text):
        await self.until(f"document.body?.innerText.includes({text!r})")

    async def scan(self):
        """What a camera would read from the screen's one QR code."""
        await self.run("document.querySelector('[role=img]').scrollIntoView({block: 'center'})")
        screenshot = await run_sync(self.driver.get_screenshot_as_png)
        (code,) = zxingcpp.read_barcodes(Image.open(io.BytesIO(screenshot)), zxingcpp.BarcodeFormat.QRCode)
        return code.text

    async def choose(self, field, value):
        path = (
            f"//input[@name='{field}'][@value='{value}'] | //select[@name='{field}']/option[@value='{value}']"
        )
        await run_sync(lambda: self._shown(path).click())

    async def download(self, label, folder):
        """Gives the text of the PDF that the link saves."""
        terms = {"behavior": "allow", "downloadPath": str(folder)}
        await run_sync(self.driver.execute_cdp_cmd, "Browser.setDownloadBehavior", terms)
        await self.press(label)
        wait = WebDriverWait(self.driver, PATIENCE_SECONDS, 0.05)
        (file,) = await run_sync(wait.until, lambda _: list(folder.glob("*.pdf")))
        return "".join(page.extract_text() for page in PdfReader(file).pages)

    async def with_extension(self, secret):
        """A NIP-07 signer on nostr-tools, in every page from now on."""
        key = f"new Uint8Array({list(bytes.fromhex(secret))})"
        signer = f"window.nostr = {{signEvent: async (event) => NostrTools.finalizeEvent(event, {key})}};"
        source = peer_source("nostr-tools/lib/nostr.bundle.js") + signer
        await run_sync(
            self.driver.execute_cdp_cmd, "Page.addScriptToEvaluateOnNewDocument", {"source": source}
        )

    async def inspect(self, name):
        """What axe finds, in light and in dark. Pictures go to the folder $CARAVEL_TEST_PICTURES, if set."""
        await self.run(f"if (!window.axe) {{ {peer_source('axe-core/axe.min.js')} }}")
        found = await self.run("return document.documentElement.scrollWidth > innerWidth ? ['too wide'] : []")
        for scheme in ("dark", "light"):
            await self.emulate(
                "setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}]
            )
            found += await self.run(_AXE)
            if folder := os.environ.get("CARAVEL_TEST_PICTURES"):
                await run_sync(self._save_picture, Path(folder) / f"{name}-{scheme}.png")
        return found

    def _save_picture(self, path):
        size = self.driver.execute_cdp_cmd("Page.getLayoutMetrics", {})["cssContentSize"]
        terms = {"captureBeyondViewport": True, "clip": size | {"scale": 1}}
        path.write_bytes(
            base64.b64decode(self.driver.execute_cdp_cmd("Page.captureScreenshot", terms)["data"])
        )

    def _shown(self, path):
        return next(each for each in self.driver.find_elements(By.XPATH, path) if each.is_displayed())

    async def complaints(self):
        """Script errors, failed loads and breaches of the CSP."""
        return [entry["message"] for entry in await run_sync(self.driver.get_log, "browser")]


@asynccontextmanager
async def open_browser():
    options = webdriver.ChromeOptions()
    options.binary_location = BINARY
    for flag in (*FLAGS, *(["--no-sandbox"] if os.geteuid() == 0 else [])):  # root cannot use it
        options.add_argument(flag)
    driver = await run_sync(webdriver.Chrome, options, webdriver.ChromeService(DRIVER))
    try:
        yield Browser(driver)
    finally:
        driver.quit()
