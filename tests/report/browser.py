"""Chromium without a screen or a network, driven through a pipe as a reader would drive it with a mouse."""

import base64
import json
import os
import select
import shutil
import subprocess
from contextlib import contextmanager

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
_PATIENCE_SECONDS = 180
_READY = """new Promise((done) => setInterval(() => {
  if (document.readyState === "complete" && !document.querySelector("#map-viewer:not(.live)")) done();
}, 20))"""


class Tab:
    """One tab, spoken to in the DevTools protocol. `errors` collects the page's uncaught exceptions."""

    def __init__(self, commands, answers):
        self._commands, self._answers, self._unread, self._count, self._session = commands, answers, b"", 0, {}
        self.errors = []
        target = self.ask("Target.createTarget", url="about:blank")
        self._session = self.ask("Target.attachToTarget", flatten=True, **target)
        self.ask("Runtime.enable")

    def ask(self, method, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params} | self._session
        os.write(self._commands, json.dumps(message).encode() + b"\0")
        while (answer := self._next()).get("id") != self._count:
            if answer.get("method") == "Runtime.exceptionThrown":
                self.errors.append(answer["params"])
        assert "error" not in answer, answer
        return answer["result"]

    def _next(self):
        while b"\0" not in self._unread:
            assert select.select([self._answers], [], [], _PATIENCE_SECONDS)[0], self.errors
            piece = os.read(self._answers, 1 << 20)
            assert piece, "Chromium has stopped."
            self._unread += piece
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def open(self, path, width=1366, height=768):
        self.ask("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)
        self.ask("Page.navigate", url=path.as_uri())
        self.run(_READY)

    def run(self, script):
        found = self.ask("Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def each(self, selector, member="textContent"):
        return self.run(f"[...document.querySelectorAll({selector!r})].map((element) => element.{member})")

    def text(self, selector):
        return self.each(selector)[0]

    def set(self, selector, value):
        self.run(f"""{{
          const element = document.querySelector({selector!r});
          element.value = {value!r};
          for (const kind of ["input", "change"]) element.dispatchEvent(new Event(kind));
        }}""")

    def point(self, selector, right=0.5, up=0.5, click=False):
        """Move the mouse to these shares of an element's width and height."""
        self.run(f"document.querySelector({selector!r}).scrollIntoView({{block: 'center'}})")
        box = self.each(selector, "getBoundingClientRect().toJSON()")[0]
        place = {"x": box["left"] + right * box["width"], "y": box["bottom"] - up * box["height"]}
        self.ask("Input.dispatchMouseEvent", type="mouseMoved", **place)
        for kind in ("mousePressed", "mouseReleased") * click:
            self.ask("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)

    def screenshot(self, path, **options):
        path.write_bytes(base64.b64decode(self.ask("Page.captureScreenshot", **options)["data"]))


@contextmanager
def browser_tab(profile):
    """A tab of a new Chromium that keeps its files in the folder `profile`."""
    options = ["--headless", "--disable-gpu", "--disable-dev-shm-usage", "--remote-debugging-pipe", "--no-first-run"]
    options += [
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={profile}",
    ]
    options += ["--no-sandbox"] * (os.geteuid() == 0)
    # Chromium reads its commands from descriptor 3 and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh", CHROMIUM, *options]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield Tab(process.stdin.fileno(), process.stdout.fileno())
        finally:
            process.terminate()
