"""A report in Chromium, with no network."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@contextmanager
def launched(program):
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program, args=QUIET) as browser:
        yield browser


def settled(page):
    """Wait until all that is on the screen is drawn."""
    page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(() => requestAnimationFrame(done))))")
    page.wait_for_selector("body[aria-busy=false]", state="attached")


@contextmanager
def opened(browser, path, width=1440, height=900):
    """On leaving, the page must have raised no error and asked for nothing but itself."""
    # A zone other than UTC would show any time that is taken for a local one.
    viewport = {"width": width, "height": height}
    with browser.new_context(viewport=viewport, offline=True, timezone_id="Asia/Kolkata") as context:
        page, trouble = context.new_page(), []
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: trouble.append(error.stack))
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("request", lambda request: request.url.startswith(("http", "ws")) and trouble.append(request.url))
        page.goto(path.as_uri())
        settled(page)
        yield page
        assert trouble == []
