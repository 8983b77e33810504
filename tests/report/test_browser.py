"""The page in a real browser, without a network, used as a reader would use it."""

import re
import shutil

import numpy as np
import pytest

from hpcsep.io.map_reader import read_map
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.season import survey
from hpcsep.report import write_report
from tests.report.browser import CHROMIUM, browser_tab
from tests.report.large import RepeatedSeason

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs Chromium (the Debian package chromium)")]

OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with browser_tab(tmp_path_factory.mktemp("browser")) as tab:
        yield tab


@pytest.fixture
def tab(browser, troubled):
    browser.open(troubled.path)
    yield browser
    assert browser.errors == []


@pytest.fixture(scope="module")
def sky(troubled):
    return read_map(troubled.path.parent.parent / "maps" / "continuum.fits")


def numbers(text):
    return [float(each) for each in re.findall(r"-?\d+\.?\d*", text.replace("−", "-"))]


def point_at(tab, sky, y, x, click=False):
    tab.point("#panel-map .sky", (x + 0.5) / sky.map.shape[2], (y + 0.5) / sky.map.shape[1], click)


def test_it_loads_whole_and_the_map_fits_a_laptop(tab):
    assert tab.run(OVERFLOW) == 0 and len(widths := tab.each("img", "naturalWidth")) >= 14 and all(widths)
    top, bottom = (tab.each(each, "getBoundingClientRect().toJSON()")[0] for each in (".slider", "#panel-map .key"))
    assert bottom["bottom"] - top["top"] < 768 - 45


def test_markup_in_a_source_name_is_shown_and_not_run(tab, troubled):
    assert troubled.markup[:20] in tab.text("h1") and tab.text("title").endswith("hpcsep report")


def test_the_cursor_reads_what_the_fits_file_holds(tab, sky):
    for plane, y, x in ((0, 10, 10), (3, 6, 13), (2, 15, 8)):
        tab.set("#map-viewer input", plane)
        point_at(tab, sky, y, x)
        ra, dec, value, error = numbers(tab.text("#read-out"))
        assert [ra, dec] == pytest.approx(sky.wcs.celestial.wcs_pix2world([[x, y]], 0)[0], abs=1e-4)
        assert error == pytest.approx(1e3 * sky.weight[plane, y, x] ** -0.5, rel=0.06)
        assert value == pytest.approx(1e3 * sky.map[plane, y, x], rel=1e-3, abs=0.1 * error)
    point_at(tab, sky, *np.argwhere(sky.hits[2] == 0)[0])
    assert tab.text("#read-out").endswith("no data")


def test_the_slider_moves_the_peak_and_every_panel(tab, sky):
    seen = []
    for plane in (0, 3, 0):
        tab.set("#map-viewer input", plane)
        y, x = np.unravel_index(np.nanargmax(sky.map[plane]), sky.map.shape[1:])
        value, _, *place = numbers(tab.text("#peak"))
        assert value == pytest.approx(1e3 * sky.map[plane, y, x], rel=1e-3)
        assert place == pytest.approx(sky.wcs.celestial.wcs_pix2world([[x, y]], 0)[0], abs=1e-4)
        seen.append(
            [tab.text("#map-viewer output"), *tab.each("canvas", "toDataURL()"), *tab.each("#panel-weight img", "src")]
        )
    assert seen[1][0] == "Plane 4 of 4: 32–34 GHz" and seen[0] == seen[2] and not set(seen[0]) & set(seen[1])


def test_a_click_gives_a_pixels_spectrum_and_the_chart_leads_to_a_plane(tab, sky):
    point_at(tab, sky, 12, 8, click=True)
    for chart, truth in (("#spectrum-chart", sky.map[:, 12, 8]), ("#peak-chart", np.nanmax(sky.map, axis=(1, 2)))):
        heights = tab.each(f"{chart} circle", "cy.baseVal.value")
        assert np.corrcoef(heights, truth)[0, 1] < -0.999
    tab.point("#peak-chart", 0.95, click=True)
    assert tab.text("#map-viewer output").startswith("Plane 4")


def test_the_colour_bar_labels_its_ends_and_tells_of_clipping(tab, sky):
    assert numbers(tab.each("#panel-map .colour-bar span")[1]) == [pytest.approx(1e3 * np.nanmax(sky.map), rel=0.006)]
    pictures = set()
    for stretch in ("asinh", "sqrt", "log", "linear"):
        tab.set("[name=stretch]", stretch)
        pictures |= set(tab.each("canvas", "toDataURL()"))
    tab.set("[name=high]", 300)
    assert len(pictures) == 4 and tab.each("#panel-map .colour-bar span")[1] == "≥ 300"
    assert numbers(tab.text("#panel-map .unit"))[-1] == pytest.approx(np.sum(sky.map[0] > 0.3), abs=1)
    assert tab.each(".grid", "checkVisibility()") == [True]
    tab.point("[name=grid]", click=True)
    assert tab.each(".grid", "checkVisibility()") == [False]


def test_the_table_sorts_and_a_row_gives_its_command(tab):
    for column, key in ((5, float), (7, str)):
        orders = []
        for _ in range(2):
            tab.point(f"#worst-scans th:nth-child({column}) button", click=True)
            orders.append([key(text) for text in tab.each(f"#worst-scans td:nth-child({column})")])
        assert min(orders) == sorted(orders[0]) == max(orders)[::-1] != max(orders)
    row = tab.each("#worst-scans td:nth-child(3)").index("3") + 1
    tab.point(f"#worst-scans tbody tr:nth-child({row}) td", click=True)
    assert "--feed 3 --plot" in tab.text("#inspect-command")


def test_19_feeds_fit_a_laptop_and_nothing_widens_a_narrow_window(tab, troubled, tmp_path):
    shutil.copytree(troubled.path.parent.parent, tmp_path / "out", ignore=shutil.ignore_patterns("maps"))
    season = survey(load_job(troubled.made.job, [f"output.directory={tmp_path / 'out'}"]), Team(), Progress())
    season.selection.work.reverse()  # The first file's first feed is dead.
    many_feeds = write_report(RepeatedSeason(season, 2, 2, 1), Progress())
    tab.open(many_feeds)
    for name in ("hour-table", "feed-table", "trust-table"):
        assert tab.each(f"#{name}", "offsetWidth") == tab.each(f"#{name}", "parentElement.clientWidth")
    legend = tab.run("atob(document.querySelector('#tsys-in-time img').src.split(',')[1])")
    assert all(f">{feed}</text>" in legend for feed in ("feed 1", *range(2, 20)))
    for path in (many_feeds, troubled.path):
        tab.open(path, width=400)
        assert tab.run(OVERFLOW) == 0
