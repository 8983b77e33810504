"""From raw data with a ripple that repeats every day, to the spectrum and the null tests."""

import numpy as np
import pytest

import hpcsep
from hpcsep.errors import JobError
from hpcsep.io.tables import NULLS, read_table
from hpcsep.mapmaking.many_parts import bin_into_parts
from hpcsep.parallel.pixels import PixelExchange
from tests.simulated import simulate
from tests.support import hpcsep as command

pytestmark = pytest.mark.slow

CUBE = (
    *("bands.start_ghz=28", "bands.stop_ghz=30", "map.splits=saddlebag+odd-even", "map.pixel_arcmin=3"),
    *("spectrum.bins=5", "spectrum.transfer=none", "pca.enabled=false", "azimuth.enabled=false"),
)
UNCLEANED = *CUBE, "cube_pca.enabled=false"


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    """The ripple is in the later half of the days alone."""
    ripple = {"ripple_k": 0.012, "ripple_shape": "sine", "ripple_observations": [3, 4]}
    scans = {"observations": 4, "scan_seconds": 25, "pattern": "constant-elevation", "feeds": [1, 4, 2]}
    made = simulate(tmp_path_factory.mktemp("ripple"), science="lim", **scans, **ripple)
    hpcsep.reduce(made.job, overrides=CUBE)
    return made.job


def test_the_cube_pca_takes_a_ripple_out_of_the_spectrum(days):
    assert hpcsep.spectrum(days, overrides=UNCLEANED).meta["probability_of_zero"] < 1e-9
    table = hpcsep.spectrum(days, overrides=CUBE)
    assert np.abs(table["power"] / table["noise_error"]).max() < 3.5
    assert {"1a-1", "1a-4", "1b-1", "1b-4"} <= table.meta["cube_pca"].keys()


def test_the_null_suite_names_the_variable_and_reads_the_data_once(days, monkeypatch):
    calls = []
    monkeypatch.setattr(
        "hpcsep.pipeline.nulls.bin_into_parts", lambda *given: calls.append(1) or bin_into_parts(*given)
    )
    variables = 'nulls.variables=["left-right", "half", "mjd_middle", "odd-even", "seconds"]'
    table = hpcsep.nulls(days, overrides=[*UNCLEANED, variables])
    assert table.meta["failed"] == ["half"] and table["probability"][1:].min() > 1e-3 and len(calls) == 64
    assert table.meta["same_as"] == {"half": ["mjd_middle"]} and list(table.meta["skipped"]) == ["seconds"]
    assert dict(zip(table["variable"], table["crossed"], strict=True))["odd-even"] == "saddlebag"
    assert not hpcsep.nulls(days, overrides=[*CUBE, "nulls.variables=half"]).meta["failed"]


def test_the_statistics_show_the_ripple_and_can_be_read_back(days):
    table = hpcsep.statistics(days, overrides=[*CUBE, "cuts.max.obsid=20002"])
    assert table["kept"].size == 4 * 2 * 3 * 4 and np.array_equal(table["kept"], table["obsid"] <= 20002)
    mapped = table["band_chi2"] > 0
    assert (
        table["band_chi2"][mapped & (table["kept"] == 0)].mean()
        > table["band_chi2"][mapped & (table["kept"] == 1)].mean() + 0.01
    )
    again = hpcsep.statistics(days, overrides=[*CUBE, f"cuts.table={table.meta['path']}"])
    assert again["kept"].all()


def test_an_excluded_scan_is_left_out(days):
    (days.parent / "bad.txt").write_text("20002 scan=2")
    table = hpcsep.statistics(days, overrides=[*CUBE, "input.exclude=bad.txt"])
    assert set(table["scan"][table["obsid"] == 20002]) == {1} and table["scan"].size == 7 * 3 * 4


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("map.splits=[]", "to map.splits"),
        ("nulls.variables=feed", "halve the scans"),
        ("nulls.variables=knee", "knee_hz"),
    ],
)
def test_a_wrong_null_suite_is_named(days, setting, message):
    with pytest.raises(JobError, match=message):
        hpcsep.nulls(days, overrides=[*CUBE, setting])


def test_the_transfer_function_holds_what_the_cube_pca_removes(days):
    settings = [*CUBE, "transfer.realisations=1", "spectrum.bins=64", "input.feeds=[1,2]"]
    table = hpcsep.transfer(days, overrides=settings)
    low, high = table.edges("cycles_per_ghz").T
    at_ripple, beside = (np.nanmedian(table["power"][(low < cycles) & (cycles < high)]) for cycles in (3.4, 8))
    # The mode is one of a wave's two phases, and 68% of it lies at the wavenumber nearest to the ripple's.
    assert at_ripple / beside == pytest.approx(1 - 0.68 / 2, abs=0.12)


def test_two_ranks_give_the_same_null_test(days):
    settings = [*UNCLEANED, "nulls.variables=left-right"]
    alone = hpcsep.nulls(days, overrides=settings)["chi2"]
    command("nulls", days, *(f"--set={each}" for each in settings), ranks=2)
    assert read_table(days.parent / "out/nulls/tests.ecsv", NULLS)["chi2"] == pytest.approx(alone, rel=1e-3)


def test_a_tight_memory_budget_gives_the_same_null_test(days, monkeypatch):
    settings, teams = [*UNCLEANED, "nulls.variables=left-right"], []
    roomy = hpcsep.nulls(days, overrides=settings)["chi2"]
    monkeypatch.setattr(
        "hpcsep.pipeline.nulls.PixelExchange", lambda team, pixels: teams.append(team) or PixelExchange(team, pixels)
    )
    assert hpcsep.nulls(days, overrides=[*settings, "map.memory_gb=0.2"])["chi2"] == pytest.approx(roomy, rel=1e-3)
    assert len(teams) > 1
