"""Channels onto moving planes, and the Doppler factor, against independent sums and astropy."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import LSRK, SkyCoord, SpectralCoord
from astropy.time import Time

from hpcsep.calibration.bands import Binning
from hpcsep.model.constants import LIGHT_KMS
from hpcsep.model.observation import Site
from hpcsep.model.spectral_axis import SpectralAxis
from hpcsep.numerics.astrometry import site_location
from hpcsep.numerics.doppler import doppler_factor

STEP_GHZ = 2 / 1024
FALLING_GHZ = 30 - STEP_GHZ * np.arange(1024)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyUserWarning")
@pytest.mark.parametrize("site", [Site(-118.283, 37.234, 1222), Site(148.26, -33.0, 400)])
def test_the_doppler_factor_is_astropys(site):
    for ra, dec, mjd in [(83, 12, 59410.8), (281, -2, 59600.1), (160, -70, 60400.5)]:
        observer = site_location(site).get_itrs(Time(mjd, format="mjd"))
        target = SkyCoord(ra * u.deg, dec * u.deg, distance=1 * u.kpc, radial_velocity=0 * u.km / u.s)
        received = SpectralCoord(30 * u.GHz, observer=observer, target=target)
        for frame, theirs in {"barycentric": "icrs", "lsrk": LSRK()}.items():
            factor = received.with_observer_stationary_relative_to(theirs).to_value("GHz") / 30
            assert LIGHT_KMS * abs(doppler_factor(frame, ra, dec, mjd, site) - factor) < 0.005


def about(rest_ghz, edges_kms):
    return SpectralAxis(np.outer(rest_ghz, 1 - edges_kms / LIGHT_KMS), "lsrk", rest_ghz)


def operator(axis, tsys_k, used):
    """The binning, and its matrix (bin, channel) on temperatures."""
    binning = Binning.on_axis(axis, FALLING_GHZ, STEP_GHZ, tsys_k, used)
    return binning, binning.of_shapes(np.diag(used / tsys_k)).T


@pytest.mark.parametrize("plane_kms", [5, 20, 50])
def test_overlapping_lines_keep_their_area_and_lose_a_sloping_continuum(plane_kms):
    axis = about((29.0, 29.012), np.arange(-200, 201, plane_kms))
    binning, matrix = operator(axis, np.full(1024, 40.0), np.ones(1024, bool))
    assert binning.bands.size == 2 * axis.n_planes
    assert matrix @ (3 + FALLING_GHZ) == pytest.approx(0, abs=1e-9)
    line = 1.0 * (np.arange(1024) == 510)
    areas_ghz = (matrix @ line * np.ptp(axis.limits_ghz, axis=0)).reshape(2, -1).sum(axis=1)
    assert areas_ghz == pytest.approx(STEP_GHZ)


def test_a_planes_weight_is_its_variance_and_masked_planes_are_left_out():
    rng, axis = np.random.default_rng(1), about((29.98,), np.arange(-100, 101, 10))
    tsys_k, used = rng.uniform(30, 60, 1024), np.arange(1024) != 10
    binning, matrix = operator(axis, tsys_k, used)
    assert 1 / binning.information == pytest.approx(matrix**2 @ tsys_k**2)
    masked = np.abs(axis.centres_ghz - FALLING_GHZ[10]) < STEP_GHZ / 2
    assert binning.bands.tolist() == np.flatnonzero(~masked).tolist()


def test_moving_bands_share_the_channels_on_their_edges():
    axis = SpectralAxis(np.array([28.5 + 0.0304 * np.arange(9)]), "barycentric")
    binning, matrix = operator(axis, np.full(1024, 40.0), np.ones(1024, bool))
    assert matrix.sum(axis=1) == pytest.approx(1)
    assert binning.frequency_ghz == pytest.approx(axis.centres_ghz, abs=0.01 * STEP_GHZ)
