"""The azimuth filter and the statistics, on scans that are filled in by hand."""

import numpy as np
import pytest

from hpcsep.job import load_job
from hpcsep.reduction.filters import scan_filters
from hpcsep.reduction.statistics import knee_hz
from tests.pipeline.test_map_selection import SMALL

SECONDS = np.arange(1800) / 50
SWEEP = 0.7 * np.sin(2 * np.pi * SECONDS / 7)
ELEVATION = 45 + 0.5 * np.sin(2 * np.pi * SECONDS / 11)


def filtered(series, *settings, noise=0.0, elevation=ELEVATION):
    """A scan that sweeps across north, with a gap of flagged samples, and `series` in all its bands."""
    job = load_job({"science": "lim", "input": {"level1": "."}, "output": {"directory": "out"}}, settings)
    scan = SMALL.scans()[0]
    scan.record.sample_rate_hz = 50
    scan.az_deg[:], scan.el_deg[:], scan.weight[:] = SWEEP % 360, elevation, 1e4
    scan.flags[:, 1, 300:500] = 1
    scan.data_k[:] = series + noise * np.random.default_rng(0).standard_normal(scan.data_k.shape)
    for each in scan_filters(job.model_copy(update={"pca": job.pca.model_copy(update={"enabled": False})})):
        for row in range(scan.feeds.size):
            each.clean_feed(scan, row)
        each.clean_scan(scan)
    return scan


@pytest.mark.parametrize(
    ("series", "without", "needed"),
    [
        (SWEEP, "azimuth.enabled=false", "azimuth.enabled=true"),
        (80 / np.sin(np.radians(ELEVATION)) - 113, "azimuth.airmass=false", "azimuth.airmass=true"),
        (SWEEP**3, "azimuth.order=1", "azimuth.order=3"),
        ((1 + SWEEP) * np.sign(np.gradient(SWEEP)), "azimuth.each_direction=false", "azimuth.each_direction=true"),
    ],
)
def test_each_template_takes_its_own_pick_up(series, without, needed):
    assert filtered(series, without).data_k.std() > 0.05
    # A sample at the very turn may be given to either direction.
    assert filtered(series, needed).data_k.std() < (0.06 if "direction" in needed else 1e-4)


def test_the_records_tell_what_was_removed_and_what_is_left():
    spikes = 0.1 * (np.arange(1800) % 300 == 7)
    plain, faulty = (
        filtered(series, noise=0.01, elevation=45).record.units[0].statistics for series in (0, 0.02 * SWEEP + spikes)
    )
    assert plain["band_chi2"] == pytest.approx([1, 1], abs=0.1) and np.abs(plain["azimuth_sigma"]).max() < 4
    assert np.abs(plain["kurtosis"] + plain["skewness"]).max() < 0.4 < min(faulty["skewness"])
    assert faulty["azimuth_k"] == pytest.approx([0.02 * SWEEP.std()] * 2, rel=0.1) and min(faulty["kurtosis"]) > 10


def test_a_knee_is_found_inside_and_beyond_the_spectrum():
    hz, knees = np.geomspace(0.01, 25, 30), np.array([0.5, 300, 0])
    assert knee_hz(hz, 3 * (1 + (knees[:, None] / hz) ** 1.2), np.full(3, 3.0)) == pytest.approx(knees)
