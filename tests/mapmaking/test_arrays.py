"""`make_map` on a raster like a single dish's: rows and columns, each seen by two polarisations through one cloud."""

from dataclasses import dataclass

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.utils.masked import Masked

from hpcsep import make_map
from hpcsep.io.map_reader import read_map
from hpcsep.numerics import astrometry
from tests.mapmaking.synthetic import Season, blob, chi2, drift, fit
from tests.support import run_python

BEAM, N_SAMPLES, N_ROWS, WHITE_K = 3.0, 300, 45, 0.01
SETUP = {"sample_rate": 25, "beam_arcmin": BEAM, "pixel_arcmin": 1.2, "center_deg": (82.9, 12.3)}


@dataclass
class Raster:
    peak_k: float = 0.5
    gain_error: float = 0.0
    seed: int = 0

    def __post_init__(self):
        rng, along = np.random.default_rng(self.seed), np.linspace(-0.3, 0.3, N_SAMPLES)
        rows = np.array([along * (-1) ** n + 1j * y for n, y in enumerate(np.linspace(-0.3, 0.3, N_ROWS))])
        offsets = np.repeat(np.vstack([rows, 1j * rows]), 2, axis=0)
        self.sky = Season([blob(self.peak_k, BEAM)])
        self.ra, self.dec = astrometry.displaced(*self.sky.center_deg, offsets.real, offsets.imag)
        self.el = 40 + (offsets * np.exp(0.01j * np.arange(len(offsets)))[:, None]).imag
        clouds = np.repeat([drift(rng, N_SAMPLES, WHITE_K, 0.5, -2) for _ in range(2 * N_ROWS)], 2, axis=0)
        gain = 1 + self.gain_error * rng.uniform(-1, 1, (len(offsets), 1))
        self.kelvin = gain * self.sky.brightness(offsets.real, offsets.imag)[0] + 10 / np.sin(np.radians(self.el))
        self.kelvin += clouds + WHITE_K * rng.standard_normal(offsets.shape)

    def mapped(self, **options):
        return make_map(self.kelvin, self.ra, self.dec, el=self.el, **SETUP | options)

    def error_k(self, found):
        return fit(found, self.sky.truth(found))[1]


@pytest.fixture(scope="module")
def clean():
    return Raster().mapped()


def test_a_source_comes_back_with_true_errors(clean):
    truth = Raster().sky.truth(clean)
    assert clean.converged and np.all(clean.used)
    assert fit(clean, truth)[0] == pytest.approx(1, abs=0.02)
    assert 0.7 < np.sqrt(chi2(clean, truth)) < 1.3
    assert np.median(clean.white_weight / clean.weight) > 1.3


def test_a_burst_in_both_polarisations_and_a_streak_in_one_are_left_out(clean):
    raster, faults = Raster(), np.zeros((4 * N_ROWS, N_SAMPLES))
    samples = np.arange(N_SAMPLES)
    faults[120:122, 50:150] = np.sin(np.pi * samples[:100] / 33.3) ** 2
    for row in range(8):
        faults[21 + 2 * row] = 2 * np.exp(-0.5 * ((samples - 150 + (-1) ** row * (20 * row - 80)) / 10) ** 2)
    raster.kelvin += faults
    found, trusting = raster.mapped(despike=False), raster.mapped(despike=False, reject_outliers=False)
    used = np.array(found.used)
    assert not used[faults > 0.3].any() and used[~faults.any(axis=1)].mean() > 0.998
    worst_k = [np.nanmax(np.abs(raster.error_k(each))) for each in (clean, found, trusting)]
    assert worst_k[1] < 1.3 * worst_k[0] < worst_k[2]


@pytest.mark.parametrize("pixel_arcmin", [0.8, 1.3, 1.75, 7.0])
def test_a_bright_source_is_not_clipped_though_the_gains_differ(pixel_arcmin):
    assert np.all(Raster(peak_k=50, gain_error=0.15).mapped(pixel_arcmin=pixel_arcmin, noise_draws=0).used)


def test_spikes_and_dead_streams_cost_only_themselves(clean):
    raster = Raster()
    raster.kelvin[3, 100] += 40
    raster.kelvin[8] = 25
    found = raster.mapped(reject_outliers=False)
    assert not found.used[3][100] and found.used[3].mean() > 0.98 and not found.used[8].any()
    assert np.nanmax(np.abs(found.map - clean.map)) < 0.01


def test_units_masks_and_skycoords_give_the_same_map():
    raster, bad = Raster(), np.random.default_rng(1).random((4 * N_ROWS, N_SAMPLES)) < 0.01
    expected = raster.mapped(flags=bad)
    kelvin = list(Masked(np.where(bad, 1e6, 1e3 * raster.kelvin) * u.mK, bad))
    places = SkyCoord(raster.ra, raster.dec, unit="deg").galactic
    setup = {
        "sample_rate": 0.025 * u.kHz,
        "beam_arcmin": 180 * u.arcsec,
        "center_deg": SkyCoord(82.9, 12.3, unit="deg"),
    }
    found = make_map(kelvin, places, el=np.radians(raster.el) * u.rad, **SETUP | setup)
    assert np.array_equal(found.used, ~bad) and found.hits.sum() == np.sum(~bad)
    # Rounding moves the few samples that lie on a pixel's edge.
    assert np.nanmedian(np.abs(found.map - expected.map)) < 3e-4


@pytest.mark.parametrize("projection", ["tan", "healpix"])
def test_planes_are_written_as_they_are_returned(tmp_path, projection):
    raster = Raster()
    raster.kelvin = np.stack([raster.kelvin, 2 * raster.kelvin], axis=1)
    found = raster.mapped(frequency_ghz=[7000, 7500] * u.MHz, projection=projection, noise_draws=0)
    found.write(tmp_path / "map.fits")
    read = read_map(tmp_path / "map.fits")
    for name in ("map", "weight", "white_weight", "hits", "frequency_ghz", "healpix_pixels"):
        np.testing.assert_array_equal(getattr(read, name), getattr(found, name))
    assert projection == "healpix" or np.allclose(*(each.wcs.wcs_pix2world(3, 4, 1, 0) for each in (read, found)))
    assert np.nanmax(found.map[1]) == pytest.approx(2 * np.nanmax(found.map[0]), rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dec": None}, "give dec with ra"),
        ({"dec": np.zeros(7)}, r"stream 0 has 50 samples, but its dec has the shape \(7,\)"),
        ({"el": np.linspace(0.7, 0.8, 50)}, "Give el in degrees"),
        ({"temperature": np.ones((2, 50)) * u.Jy}, "temperature should be in K"),
        ({"flags": np.ones(50)}, "no sample to map"),
        ({"center_deg": (10, 10), "size_deg": (1, 1)}, "No sample went into the map"),
        ({"frequency_ghz": [1, 2, 4]}, "equal steps"),
        ({"baseline": 2}, "baseline"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    kelvin = np.random.default_rng(0).standard_normal((2, 50))
    arguments = {"temperature": kelvin, "ra": np.linspace(82.8, 83, 50), "dec": np.full(50, 12.3)}
    with pytest.raises(ValueError, match=message):
        make_map(**arguments | SETUP | change)


ON_RANKS = """
import numpy as np
from mpi4py import MPI
from tests.mapmaking.test_arrays import Raster

comm, raster = MPI.COMM_WORLD, Raster()
raster.kelvin[120:122, 50:150] += np.sin(np.pi * np.arange(100) / 33.3) ** 2
alone = raster.mapped(center_deg=None)
mine = [slice(0), slice(121), slice(121, None)][comm.rank]
for name in ("kelvin", "ra", "dec", "el"):
    setattr(raster, name, list(getattr(raster, name)[mine]))
shared = raster.mapped(center_deg=None, comm=comm)
assert np.array_equal(shared.hits, alone.hits) and not np.all(alone.used)
np.testing.assert_allclose(shared.map, alone.map, atol=1e-4)
np.testing.assert_allclose(shared.weight, alone.weight, rtol=0.02)
"""


def test_three_ranks_of_which_one_is_idle_give_the_map_of_one():
    run_python("-m", "mpi4py", "-c", ON_RANKS, ranks=3)
