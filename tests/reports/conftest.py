import shutil
from pathlib import Path

import pytest

from tests.support import need, unavailable


@pytest.fixture
def visit():
    """Opens a page, and fails on any broken image, console error or outside request."""
    browser_path = (
        shutil.which("chromium") or shutil.which("google-chrome") or unavailable("no Chromium")
    )
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with need("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path, args=flags)

        def open_page(path):
            page, faults = browser.new_page(viewport={"width": 1366, "height": 768}), []
            page.on(
                "console", lambda message: message.type == "error" and faults.append(message.text)
            )
            page.on("pageerror", lambda error: faults.append(error))
            page.on("requestfailed", lambda request: faults.append(request.url))
            page.on(
                "request", lambda r: r.url.startswith(("file:", "data:")) or faults.append(r.url)
            )
            page.goto(Path(path).absolute().as_uri())
            faults += page.evaluate(
                "[...document.images ?? []]"
                ".filter(i => i.complete && !i.naturalWidth).map(i => i.src)"
            )
            assert faults == []
            return page

        yield open_page
        browser.close()
