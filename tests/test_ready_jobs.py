"""The jobs in jobs/ load, and mean what their comments say."""

import re

import pytest

from hpcsep.job import load_job
from hpcsep.numerics.astrometry import icrs_to_galactic
from hpcsep.pipeline.mapping.geometry import stated_grid
from tests.support import ROOT

JOBS = sorted((ROOT / "jobs").glob("*.toml"))


@pytest.mark.parametrize("path", JOBS, ids=lambda path: path.name)
def test_a_ready_job_sets_its_cuts(path):
    cuts = load_job(path).cuts
    assert all((cuts.elevation_deg, cuts.min_sun_deg, cuts.min_moon_deg, cuts.max_tsys_k))


@pytest.mark.parametrize("path", JOBS, ids=lambda path: path.name)
def test_a_ready_job_loads_with_its_suggestions_switched_on(path, tmp_path):
    (tmp_path / path.name).write_text(re.sub(r"^# (\w+ = )", r"\1", path.read_text(), flags=re.MULTILINE))
    assert load_job(tmp_path / path.name).science == load_job(path).science


def test_no_two_jobs_share_an_output_folder():
    assert len({load_job(path).output.directory for path in JOBS}) == len(JOBS) >= 4


def test_the_plane_is_on_the_survey_grid():
    job = load_job(ROOT / "jobs" / "galactic-plane.toml")
    grid = stated_grid(job.map, job.map.center_deg)
    header = grid.header()
    assert (grid.shape, job.bands.count, header["CTYPE1"]) == ((721, 10801), 8, "GLON-CAR")
    assert [header[key] for key in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2")] == [90, 0, 5401, 361]


def test_lambda_orionis_is_centred_on_the_star():
    centre = load_job(ROOT / "jobs" / "lambda-orionis.toml").map.center_deg
    assert centre == pytest.approx(icrs_to_galactic(83.7845, 9.9342), abs=0.02)
