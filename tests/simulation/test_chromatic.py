"""A beam that narrows with frequency."""

import numpy as np
import pytest

from hpcsep.numerics.astrometry import displaced
from hpcsep.simulation.settings import check_settings
from hpcsep.simulation.truth import Truth


def sky_at(ghz, **settings):
    truth = Truth(check_settings(settings | {"throw_deg": 0.1}))
    where = displaced(*truth.center_deg, np.linspace(0, 0.2, 25), 0)
    return truth.sky_k(*where, [ghz - 0.01, ghz + 0.01])[0]


@pytest.mark.parametrize("ghz", [26.1, 28.3, 33.9])
def test_each_frequency_has_its_own_beam_and_the_same_flux(ghz):
    fwhm_arcmin = 4.5 * (ghz / 30) ** -0.5
    exact = (4.5 / fwhm_arcmin) ** 2 * np.exp(-4 * np.log(2) * (np.linspace(0, 12, 25) / fwhm_arcmin) ** 2)
    np.testing.assert_allclose(sky_at(ghz, beam_index=-0.5, sources=[{"peak_k": 1, "index": 0}]), exact, atol=5e-4)
    chromatic, fixed = sky_at(ghz, source="TauA", beam_index=-0.5), sky_at(ghz, source="TauA", beam_arcmin=fwhm_arcmin)
    np.testing.assert_allclose(chromatic, fixed, atol=1e-3 * fixed.max())


def test_a_field_is_rougher_through_the_narrower_beam():
    field = {"diffuse_k": 1, "diffuse_slope": 0, "diffuse_index": 0}
    low, middle, high = (sky_at(ghz, beam_index=-1, **field) for ghz in (26, 30, 34))
    np.testing.assert_allclose(middle, sky_at(30, **field), atol=1e-4)
    assert np.diff(low).std() < 0.9 * np.diff(middle).std() < 0.8 * np.diff(high).std()
