"""The beam as a table against frequency."""

import pytest

from hpcsep.errors import JobError
from hpcsep.job import load_job
from hpcsep.job.beam import check_reach
from hpcsep.store.recipe import Recipe, reduction_settings


def job_with(beam):
    return load_job({"input": {"level1": "raw"}, "output": {"directory": "out"}, "instrument": {"beam_arcmin": beam}})


def test_a_table_is_linear_in_wavelength_in_any_order():
    job = job_with([[40, 3.0], [20, 6.0], [30, 4.0]])
    for ghz in (15, 20, 24, 30, 37, 40, 50):
        assert job.instrument.fwhm_arcmin(ghz) == pytest.approx(120 / ghz)
    assert job.resolved()["instrument"]["beam_arcmin"] == [[20, 6], [30, 4], [40, 3]]
    assert load_job(job, "map.pixel_arcmin=1").beam_arcmin == pytest.approx(4)


def test_noisy_ends_do_not_run_away():
    instrument = job_with([[29.9, 5.0], [30, 4.0]]).instrument
    assert instrument.fwhm_arcmin(40) == pytest.approx(3.0)


@pytest.mark.parametrize("beam", [0, True, "wide", [], [26, 4.8], [[26, 4.8]], [[26, 4], [26, 5]], [[26, 4], [34, -1]]])
def test_a_wrong_beam_is_refused(beam):
    with pytest.raises(JobError, match=r"instrument\.beam_arcmin"):
        job_with(beam)


def test_swapped_columns_are_refused():
    job = job_with([[4.82, 26], [4.26, 34]])
    with pytest.raises(JobError, match=r"covers 4\.26 to 4\.82 GHz"):
        check_reach(job.instrument.beam_arcmin, 26, 34, job.path)


def test_only_a_quite_different_beam_needs_another_reduction():
    usual, table, wide = (
        Recipe(reduction_settings(job_with(beam)), [], "", [], [], {}) for beam in (4.5, [[26, 4.9], [34, 4.3]], 6)
    )
    assert "instrument.beam_arcmin" not in usual.settings
    assert usual.other_settings(table) == table.other_settings(usual) == []
    assert usual.other_settings(wide) == ["instrument.beam_arcmin"]
