"""The page shows what the stages and the other commands found, and its verdict is no better than that."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

import hpcsep
from hpcsep.io.map_summary import read_summary
from hpcsep.io.tables import NULLS, read_table, write_table
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.season import survey
from hpcsep.report.page import write_page
from tests.report.reporting import report, run, table
from tests.simulated import simulate
from tests.support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_charts")]
SETTINGS = ("map.splits=half", "destriper.noise_draws=2", "map.pixel_arcmin=3", "photometry.noise_maps=8")


def verdict(page):
    return re.search(r'<section id="verdict" class="(\w+)">\s*<h2>(.*?)</h2>', page).groups()


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    made = simulate(tmp_path_factory.mktemp("sound"), feeds=[1], sky="empty", sources=[{"peak_k": 0.5}])
    hpcsep.reduce(made.job, overrides=SETTINGS, progress=False)
    hpcsep.map(made.job, overrides=SETTINGS, progress=False)
    return made


@pytest.fixture
def page_of(sound, tmp_path):
    """Writes the sound run's page after `change(summary)`, and with these fields in each unit's record."""

    def write(change=lambda summary: None, **fields):
        season = survey(load_job(sound.job, SETTINGS), Team(), Progress())
        records, summary = list(season.records()), read_summary(season.job.output.directory)
        season.records_of = lambda _: [replace(each, units=[replace(each.units[0], **fields)]) for each in records]
        summary["warnings"] = []  # Two short scans of one feed leave the map's gradient poorly known.
        change(summary)
        write_page(tmp_path / "index.html", season, summary, True, "", Progress())
        return (tmp_path / "index.html").read_text()

    return write


def test_a_sound_run_is_green_and_shows_its_null_test_lag_and_crossing(sound, page_of):
    lag = {"origin": "fit", "applied": True, "lag_seconds": 0.0412, "lag_error_seconds": 0.0013}
    page, summary = page_of(lambda summary: summary["timing"].update(lag)), read_summary(sound.directory / "out")
    assert verdict(page) == ("good", "Converged")
    assert table(page, "null-table")[0][:3] == ["half", "Pass", pytest.approx(summary["splits"]["half"]["probability"])]
    assert "<dd>41.2 ± 1.3 ms</dd>" in page and "the maps allow for it" in page
    assert 'id="panel-crosslink"' in page and "<dt>Cross-linked</dt>" in page


def test_a_failed_null_test_is_red_and_its_worst_plane_comes_first(page_of):
    def fail(summary):
        worst = [{"plane": 2, "chi2": 3.5, "probability": 2e-7, "passed": False}]
        failed = {"passed": False, "probability": 4e-5, "passed_by_plane": [True, True, False, True]}
        summary["splits"]["half"] |= failed | {"worst_planes": worst}

    page = page_of(fail)
    (row,) = table(page, "null-table")
    assert verdict(page) == ("bad", "1 null test failed") and (row[1], row[2], row[6]) == ("FAIL", 4e-5, 1)
    assert ">Plane 3 of 4: 30–32 GHz. χ² 3.50, probability 2e-07: FAILS</figcaption>" in page


@pytest.mark.parametrize("name", ["fallback", "doubt", "separation_skipped"])
def test_a_separation_that_fell_back_is_not_green(page_of, name):
    page = page_of(**{name: "<for this reason>"})
    assert verdict(page) == ("warning", "Converged, with 1 warning") and "2 units: &lt;for this reason&gt;." in page


def test_gain_modes_and_scans_that_disagree_are_shown(page_of):
    def stray(summary):
        summary["downweighted"] = {"count": 1, "scans": [{"level2": "scan.h5", "mjd": 59000.5, "weight": 0.2}]}
        summary["warnings"].append("A scan disagrees.")

    page = page_of(stray, mode_rms=[3e-4, 1e-4], shaped_share=0.4)
    assert table(page, "trust-table")[0][3:6] == [2, 3e-4, 0.4] and verdict(page)[0] == "warning"
    assert table(page, "stray-scans") == [["scan.h5", "2020-05-31 12:00", 0.2]]


def test_fluxes_are_shown_while_they_belong_to_the_maps(sound, tmp_path):
    shutil.copytree(sound.directory / "out", tmp_path / "out")
    settings = (*SETTINGS, f"output.directory={tmp_path / 'out'}")
    (tmp_path / "list.csv").write_text("name,ra,dec\nfar,120,40\n<b>near</b>,83.0,12.5\n")
    assert 'id="photometry"' not in report(sound.job, *settings).read_text()
    fluxes = hpcsep.photometry(sound.job, tmp_path / "list.csv", overrides=settings, progress=False)
    page = report(sound.job, *settings).read_text()
    near, far = table(page, "flux-table-1")
    assert near[:4] == ["<b>near</b>", 83, 12.5, pytest.approx(fluxes["fit_flux"][1, 2])] and far[-1] == "unobserved"
    assert "photometry/list.ecsv: 1 of the 2 sources" in page and verdict(page)[0] == "warning"
    page = run(sound.job, *settings, "map.pixel_arcmin=4").read_text()
    assert 'id="photometry"' not in page and "photometry/list.ecsv is of other maps" in page


def test_a_cubes_spectrum_and_null_suite_are_shown_from_a_folder_of_version_1(tmp_path):
    job = shutil.copytree(ROOT / "tests" / "released" / "version1" / "lim", tmp_path / "lim") / "job.toml"
    settings = ("spectrum.transfer=none", "nulls.variables=left-right")
    spectrum = hpcsep.spectrum(job, overrides=settings, progress=False)
    suite = hpcsep.nulls(job, overrides=settings, progress=False)
    page = report(job, *settings).read_text()
    expected = np.column_stack([spectrum[name] for name in ("k", "power", "error", "upper_limit", "response")])
    assert np.array(table(page, "spectrum-table")) == pytest.approx(expected)
    assert table(page, "null-suite")[0][:3] == ["left-right", "Pass", pytest.approx(suite["probability"][0])]
    assert "not corrected for the signal" in page and verdict(page)[0] == "warning"

    path = tmp_path / "lim" / "out" / "nulls" / "tests.ecsv"
    columns = {name: (values, "", "") for name, values in suite.columns.items()} | {"failed": ([True], "", "")}
    write_table(path, NULLS, columns, read_table(path, NULLS).meta | {"failed": ["left-right"]})
    assert verdict(report(job, *settings).read_text()) == ("bad", "1 null test failed")
    path.write_text("damaged")
    assert "Cannot read" in report(job, *settings).read_text()
