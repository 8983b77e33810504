"""The page in a real browser, without a network. A script that is added to a copy of it acts as the reader."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium (the Debian package chromium)")

WATCHER = (
    "<script>var errors = []; addEventListener('error', (event) => errors.push(String(event.message)), true)</script>"
)
READER = """<script>
addEventListener("load", () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const seen = { errors, title: document.title, heading: all("h1")[0].textContent, slides: [], sorted: {} };
  seen.broken = all("img").filter((image) => !image.naturalWidth || !image.clientWidth).length;
  seen.images = all("img").length;
  seen.overflow = document.documentElement.scrollWidth - document.documentElement.clientWidth;
  const slider = all("#map-viewer input")[0];
  for (const plane of [null, 3, 1, 0]) {
    if (plane !== null) { slider.value = plane; slider.dispatchEvent(new Event("input")); }
    seen.slides.push([all("#map-viewer output")[0].textContent, ...all("#map-viewer img").map((image) => image.src)]);
  }
  for (const name of ["Tsys [K]", "Start (UTC)"]) {
    const button = all("#worst-scans th button").find((each) => each.textContent === name);
    const column = button.parentElement.cellIndex;
    seen.sorted[name] = [0, 1].map(() => {
      button.click();
      return all("#worst-scans tbody tr").map((row) => row.cells[column].textContent);
    });
  }
  document.body.innerHTML = "<pre id='seen'></pre>";
  all("pre")[0].textContent = JSON.stringify(seen);
});
</script>"""


@pytest.fixture(scope="module")
def seen(troubled, tmp_path_factory):
    folder = tmp_path_factory.mktemp("browser")
    page = troubled.page.replace("<body>", f"<body>{WATCHER}").replace("</body>", f"{READER}</body>")
    (folder / "index.html").write_text(page)
    options = ["--headless", "--disable-gpu", "--disable-dev-shm-usage", "--window-size=1280,800", "--dump-dom"]
    options += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={folder}"]
    options += ["--no-sandbox"] * (os.geteuid() == 0)
    done = subprocess.run([CHROMIUM, *options, (folder / "index.html").as_uri()], capture_output=True, timeout=180)
    found = re.search('<pre id="seen">(.*)</pre>', done.stdout.decode())
    assert found, done.stderr.decode()
    return json.loads(unescape(found[1]))


def test_it_loads_whole_and_fits_a_laptop(seen):
    assert (seen["errors"], seen["broken"], seen["overflow"]) == ([], 0, 0)
    assert seen["images"] >= 14


def test_markup_in_a_source_name_is_shown_and_not_run(seen, troubled):
    assert troubled.markup[:20] in seen["heading"] and seen["title"].endswith("hpcsep report")


def test_the_slider_moves_through_the_planes(seen):
    start, last, second, back = seen["slides"]
    assert (last[0], second[0]) == ("Plane 4 of 4: 32–34 GHz", "Plane 2 of 4: 28–30 GHz")
    assert len({start[1], last[1], second[1]}) == len({start[2], last[2], second[2]}) == 3
    assert back == start


def test_the_table_sorts_numbers_as_numbers_and_text_as_text(seen):
    falling, rising = seen["sorted"]["Tsys [K]"]
    assert rising == sorted(rising, key=float) == falling[::-1] != sorted(rising)
    rising, falling = seen["sorted"]["Start (UTC)"]
    assert rising == sorted(rising) == falling[::-1] != falling
