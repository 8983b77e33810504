import csv
import re
import shutil
import tomllib
from html import unescape

import numpy as np
import pytest

from hpcsep.errors import HpcsepError
from hpcsep.io.map_summary import read_summary
from hpcsep.job import load_job
from hpcsep.model.formatting import percent
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.season import survey
from hpcsep.pipeline.status import season_status, status_lines
from hpcsep.report import write_report
from hpcsep.report.text import as_toml
from tests.report.large import RepeatedSeason
from tests.report.reporting import report, run, table
from tests.simulated import simulate
from tests.support import ROOT

pytestmark = pytest.mark.slow


def headline(path):
    return re.search("<h2>(.*?)</h2>", path.read_text())[1]


def hours_of(page):
    """Seconds by cause: in all, then for each feed."""
    return {row[0]: 3600 * np.array([row[1], *row[3:]]) for row in table(page, "hour-table")}


def test_every_part_is_there_and_the_verdict_comes_first(troubled):
    ids = re.findall(r' id="([\w-]+)"', troubled.page)
    wanted = (
        "panel-map panel-weight panel-hits noise-power null-table panel-null-half hour-table tsys-spectrum "
        "tsys-change tsys-in-time gain-information priors noise-spectra gain-iterations destriper-history "
        "worst-scans usage job versions"
    )
    assert ids[0] == "verdict" and set(wanted.split()) <= set(ids)
    assert re.fullmatch(r"Converged, with \d warnings", headline(troubled.path))
    assert "2 files rejected" in troubled.page and "2 units failed" in troubled.page
    assert [row[0] for row in table(troubled.page, "usage")] == ["reduce", "map", "report"]
    assert "max_tsys_k = 100.0" in troubled.page and "baseline_seconds = 1.0" in troubled.page


def test_the_hours_add_up_and_match_the_damage(troubled):
    seconds = hours_of(troubled.page)
    came_in = seconds.pop("Came in")
    assert sum(seconds.values()) == pytest.approx(came_in, rel=1e-8)
    assert came_in == pytest.approx([960, 320, 320, 320], rel=0.02)
    assert seconds["Rejected files: unreadable file"] == pytest.approx([240, 80, 80, 80], rel=0.02)
    assert seconds["Rejected files: no vane"] == pytest.approx([240, 80, 80, 80], rel=0.02)
    assert seconds["Failed units: dead"] == pytest.approx([80, 80, 0, 0], rel=0.02)
    assert seconds["Flagged: dropout"] == pytest.approx([2, 0, 2, 0], rel=0.1)
    assert seconds["Map stage: cut: Tsys"] == pytest.approx([78, 0, 0, 78], rel=0.04)
    by_map_stage = read_summary(troubled.path.parent.parent)["hours"]
    ratio = by_map_stage["lost"]["off the grid"]["hours"] / by_map_stage["used"]["hours"]
    assert seconds["Map stage: off the grid"][0] / seconds["Used"][0] == pytest.approx(ratio, rel=0.01)


def test_the_terminal_and_the_page_give_one_share_of_hours(troubled):
    status = season_status(survey(load_job(troubled.made.job, troubled.settings), Team(), Progress()))
    seconds = hours_of(troubled.page)
    share = seconds["Used"][0] / seconds["Came in"][0]
    assert status["hours"]["share"] == pytest.approx(share) and share < 1 / 3
    assert f"({percent(share)}) are in the map" in "\n".join(status_lines(status, 5))
    assert f"{percent(share)} of {status['feed_hours']:.3f}" in troubled.page


def test_the_printed_job_is_the_job(troubled, tmp_path):
    job = survey(load_job(troubled.made.job, troubled.settings), Team(), Progress()).job
    printed = unescape(re.search('<pre id="job">(.*?)</pre>', troubled.page, re.DOTALL)[1])
    assert load_job(tomllib.loads(printed)).resolved() == job.resolved()
    assert load_job(troubled.path.with_name("job.toml")).resolved() == job.resolved()


@pytest.mark.parametrize("path", sorted((ROOT / "jobs").glob("*.toml")), ids=lambda path: path.stem)
def test_each_ready_job_is_printed_as_toml_that_gives_it_again(path):
    job = load_job(path, ["flagging.masks=[{feeds=[2], range_ghz=[27.1, 27.2]}]", "cuts.max.el_deg=70"])
    assert load_job(tomllib.loads("\n".join(as_toml(job.resolved())))).resolved() == job.resolved()


def test_any_text_and_any_list_is_valid_toml():
    tables = {"a b": {"text": 'é"\\\n\x7f\U0001f52d', "more": {"limit": float("inf"), "on": True}, "many": [0.5] * 9}}
    assert tomllib.loads("\n".join(as_toml(tables))) == tables
    assert tomllib.loads("\n".join(as_toml(tables, most_listed=2)))["a b"]["many"] == [0.5, 0.5]


def test_each_file_and_unit_that_lost_something_is_named(troubled):
    first, second, third = (path.name for path in troubled.made.level1)
    units = {tuple(row[:4]): row[5] for row in table(troubled.page, "unit-losses")}
    assert "dead" in units[first, 2, 1, "failed"] and "dropout" in units[first, 1, 2, "partial"]
    assert "cut on Tsys" in units[second, 1, 3, "cut"]
    assert {row[0] for row in table(troubled.page, "file-losses")} == {third, r"<i>junk\udcff.hd5"}
    listed = list(csv.DictReader(troubled.path.with_name("losses.csv").read_text().splitlines()))
    assert len(listed) == len(units) + 2
    assert table(troubled.page, "worst-scans")[0][:4] == [first, 1, 1, "failed: dead"]


def test_users_text_stays_text_and_nothing_is_fetched(troubled):
    assert not [text for text in ("<img src=x", "<i>junk", "<b>é") if text in troubled.page]
    assert "&lt;b&gt;é &amp; co" in troubled.page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', troubled.page))


def test_a_report_follows_the_state_of_its_job(tmp_path, no_charts):
    made, quick = simulate(tmp_path, feeds=[1], sky="empty"), "destriper.noise_draws=0"
    with pytest.raises(HpcsepError, match="nothing to report"):
        report(made.job)
    stages.reduce(load_job(made.job), Team(), Progress())
    assert headline(report(made.job)) == "Reduced; no maps yet"

    path = run(made.job, quick)
    assert headline(path) == "Converged"
    written = path.stat().st_mtime_ns
    assert run(made.job, quick).stat().st_mtime_ns == written
    path.write_text(path.read_text()[:5000])
    assert report(made.job, quick).read_text().endswith("</html>")

    stages.make_maps(load_job(made.job, [quick]), Team(), Progress())
    assert headline(path) == "Converged"
    with pytest.raises(HpcsepError, match="no usable data to map"):
        run(made.job, quick, "cuts.max_tsys_k=5")
    assert headline(path) == "The last run did not finish" and "no usable data to map" in path.read_text()
    stages.make_maps(load_job(made.job, [quick, "map.pixel_arcmin=4"]), Team(), Progress())
    assert headline(path) == "Out of date" and "no usable data" not in path.read_text()
    assert headline(run(made.job, quick)) == "Converged"

    stale = report(made.job, quick, "map.pixel_arcmin=3").read_text()
    assert "other data or settings" in stale and 'id="panel-map"' not in stale
    (tmp_path / "out" / "maps" / "continuum.fits").write_text("damaged")
    assert "continuum.fits cannot be read as a map" in report(made.job, quick).read_text()
    assert headline(run(made.job, quick, "destriper.max_iterations=1")) == "Not converged"

    next((tmp_path / "out" / "level2").rglob("scan002*")).unlink()
    assert headline(report(made.job)) == "Partly reduced; no maps yet"
    assert hours_of(path.read_text())["Not reduced yet: pending"][0] == pytest.approx(40, rel=0.02)

    assert headline(run(made.job, quick)) == "Converged"
    made.level1[0].write_text("junk")
    with pytest.raises(HpcsepError, match="no usable data"):
        run(made.job, quick)
    assert headline(path) == "No usable data" and "Converged" not in path.read_text()


def test_a_run_in_which_everything_failed_is_reported(troubled, tmp_path):
    settings = f"output.directory={tmp_path}", "input.feeds=1", "input.obsids=[20001, 20001]"
    with pytest.raises(HpcsepError, match="no usable data"):
        run(troubled.made.job, *settings)
    path = tmp_path / "report" / "index.html"
    assert headline(path) == "No usable data" and len(table(path.read_text(), "unit-losses")) == 2


def test_the_page_stops_growing_with_the_season(troubled, tmp_path, no_charts):
    shutil.copytree(troubled.path.parent.parent, tmp_path / "out", ignore=shutil.ignore_patterns("maps"))
    job = load_job(troubled.made.job, [f"output.directory={tmp_path / 'out'}", *troubled.settings])
    season = survey(job, Team(), Progress())
    season.selection.work.reverse()  # the first file's first feed is dead
    sizes = [write_report(RepeatedSeason(season, n, 3, 600), Progress()).stat().st_size for n in (70, 140)]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.01) and sizes[1] < 6e6
    with (tmp_path / "out" / "report" / "losses.csv").open() as listed:
        assert sum(1 for _ in listed) == 1 + 140 * 19 + 2 * 600
