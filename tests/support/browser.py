"""A real Chromium, in which reports are opened from disk."""

import shutil
from contextlib import contextmanager
from urllib.parse import quote

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 120_000  # milliseconds; only a loaded machine needs any of it
PROGRAM = shutil.which("chromium") or shutil.which("chromium-browser")
# After two frames, any change of address has been seen and its drawing begun.
_SETTLED = """async () => {
    for (let n = 0; n < 2 || document.body.ariaBusy !== "false"; n++) {
        await new Promise(requestAnimationFrame);
    }
}"""


@contextmanager
def chromium():
    """The browser, for as long as the block lasts."""
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=PROGRAM, args=QUIET, timeout=PATIENCE)
        yield browser
        browser.close()


class Visitor:
    """Someone at a laptop with no network.

    ``faults`` gathers every console message, error, alert, and request beyond the report's folder.
    """

    def __init__(self, browser):
        self.page = page = browser.new_page(offline=True, viewport={"width": 1280, "height": 800})
        self.faults, self._inside = [], ()
        page.set_default_timeout(PATIENCE)
        page.on("console", lambda message: self.faults.append(message.text))
        page.on("pageerror", lambda error: self.faults.append(error))
        page.on("dialog", lambda dialog: (self.faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda r: r.url.startswith(self._inside) or self.faults.append(r.url))

    def open(self, folder, name="", choices=""):
        """Go to an address. Within one report this loads nothing again, as for a user."""
        self._inside = (f"{folder.as_uri()}/", "data:", "blob:")
        self.page.goto(f"{(folder / 'index.html').as_uri()}#{quote(name, safe='+')}{choices}")
        return self.settled()

    def settled(self):
        """The page, once it has drawn what its address names."""
        self.page.evaluate(_SETTLED)
        return self.page

    def traces(self, plot="#spectra"):
        """What Plotly was given to draw, by spectrum and name."""
        drawn = self.settled().eval_on_selector(
            plot, "node => node.data.map((t) => [t.meta, t.name, [...t.x], [...t.y]])"
        )
        return {(spectrum, name): (x, y) for spectrum, name, x, y in drawn}

    def range_of(self, axis, plot="#spectra"):
        """The range that an axis shows."""
        script = "(node, axis) => node._fullLayout[axis].range"
        return self.settled().eval_on_selector(plot, script, axis)

    def pixel(self, x, y=None, plot="#spectra"):
        """Where a point of the first panel lies in the window; by default half way up."""
        script = """(node, [x, y]) => {
            const { xaxis, yaxis } = node._fullLayout, box = node.getBoundingClientRect();
            const down = y === null ? yaxis._length / 2 : yaxis.l2p(y);
            return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + down];
        }"""
        return self.settled().eval_on_selector(plot, script, [x, y])

    def drag(self, lo, hi):
        """Drag across a fit from one velocity to another."""
        start, stop = self.pixel(lo), self.pixel(hi)
        self.page.mouse.move(*start)
        self.page.mouse.down()
        self.page.mouse.move(*stop, steps=3)
        self.page.mouse.up()

    def click_point(self, plot, x, y):
        """Point at a place on a map until it names a sightline, and click."""
        at = self.pixel(x, y, plot)
        self.page.mouse.move(*at)
        self.page.wait_for_selector("#tip")
        self.page.mouse.click(*at)
        self.page.wait_for_selector("#fit")
        return self.settled()
