"""Stacks of the simulator's galaxies, whose fluxes come by another route than the stack's luminosities."""

import numpy as np
import pytest
from astropy.wcs import WCS

import hpcsep
from hpcsep.simulation import sky
from hpcsep.simulation.settings import check_settings

SIDE, EDGES_GHZ = 30, np.linspace(26, 34, 257)
RADIUS = np.linspace(0, 30, 300)
PROFILE = 0.5 ** ((RADIUS / 2.25) ** 2) + 0.01 * np.exp(-(((RADIUS - 8) / 3) ** 2))


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    np.savetxt(path := tmp_path_factory.mktemp("beam") / "beam.txt", np.column_stack([RADIUS, PROFILE]))
    settings = check_settings({"galaxies": 300, "throw_deg": 0.3, "beam_profile": path, "beam_efficiency": 0.72})
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], settings.center_deg
    wcs.wcs.cdelt, wcs.wcs.crpix = [-1 / 30, 1 / 30], [15.5, 15.5]
    y, x = (np.indices((3 * SIDE, 3 * SIDE)).reshape(2, -1) - 1) / 3
    bands = EDGES_GHZ[:-1], EDGES_GHZ[1:]
    spectra, images = sky.sky_terms(sky.build_sky(settings, 59000), bands, *wcs.pixel_to_world_values(x, y), x)
    cube = (spectra @ images).reshape(-1, SIDE, 3, SIDE, 3).mean(axis=(2, 4))
    beam = hpcsep.Beam.from_profile(RADIUS, PROFILE, 0.72, 6.4)
    return cube, sky.placed_galaxies(settings), {"wcs": wcs, "frequency_ghz": bands[0] + 1 / 64, "beam": beam}


def stacked(field, noise_k, seed, **options):
    cube, galaxies, geometry = field
    weight = np.ones(cube.shape) * np.linspace(0.2, 2, SIDE)
    weight[::17] = 0
    noisy = cube + noise_k * np.random.default_rng(seed).standard_normal(cube.shape) / np.sqrt(weight + 1e-30)
    places = galaxies.ra_deg, galaxies.dec_deg, galaxies.redshift
    return hpcsep.stack_cube(noisy, weight, *places, **geometry | options)


@pytest.mark.parametrize("options", [{}, {"width_kms": 300}, {"width_kms": 1500}])
def test_the_luminosity_is_recovered(field, options):
    found = stacked(field, 0, 0, line_width_kms=300, **options)
    true = found.source_weight @ field[1].luminosity
    assert abs(found.luminosity - true) < min(3 * found.error, 0.1 * true)  # neighbours are the only noise
    assert found.velocity_kms[np.argmax(found.profile)] == 0


def test_the_error_is_the_scatter_of_the_noise(field):
    found = [stacked(field, 1e-3, seed, randoms=60) for seed in range(16)]
    assert np.std([each.luminosity / each.error for each in found]) == pytest.approx(1, abs=0.4)


def test_a_catalogue_beside_the_cube_is_refused(field):
    with pytest.raises(ValueError, match="No source lies"):
        hpcsep.stack_cube(field[0], 1 + 0 * field[0], [83.0, 263.0], [12.5, -12.5], [0.3, 2.8], **field[2])
