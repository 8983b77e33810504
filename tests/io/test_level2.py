"""Level 2 is half the size of release 0.1.0's, loses nothing that matters, and shows any damage."""

import shutil

import h5py
import numpy as np
import pytest

from hpcsep.errors import DataError
from hpcsep.io.level2 import read_scan, write_scan
from hpcsep.model.scan import ARRAYS
from tests.pipeline.reducing import reduce
from tests.simulated import simulate
from tests.support import ROOT, hpcsep

RELEASED_BYTES_PER_SAMPLE = {"galactic": 104, "lim": 1112}


@pytest.fixture(scope="module")
def simulation(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("level2"), scans=1, scan_seconds=120, feeds=[1, 2], channels=64)


@pytest.fixture(scope="module", params=["galactic", "lim"])
def stored(request, simulation):
    """The science, the exact scan, and the path of the file that the default settings store it in."""
    (exact,) = reduce(simulation.job, f"science={request.param}", "level2.lossless=true").scans
    (scan,) = reduce(simulation.job, f"science={request.param}").scans
    return request.param, exact, simulation.directory / "out" / scan.record.level2


def test_it_takes_under_half_the_room_and_adds_next_to_no_noise(stored):
    science, exact, path = stored
    assert path.stat().st_size < RELEASED_BYTES_PER_SAMPLE[science] / 2 * exact.segment.size
    scan = read_scan(path)
    added = np.mean((scan.data_k - exact.data_k) ** 2, axis=2) * exact.weight
    assert np.sqrt(1 + added.max()) < 1.001
    for name in ("gain", "continuum_k", "slope_k_per_ghz", "residual_k"):
        before, after = getattr(exact, name), getattr(scan, name)
        assert np.all(np.std(after - before, axis=2) < 0.045 * np.std(np.diff(before), axis=2) / np.sqrt(2))
    for name in ("mjd", "ra_deg", "dec_deg", "az_deg", "el_deg", "flags", "segment", "weight", "tsys_k"):
        np.testing.assert_array_equal(getattr(scan, name), getattr(exact, name))


def test_plain_h5py_reads_the_same_values(stored):
    scan = read_scan(stored[2])
    with h5py.File(stored[2]) as file:
        for name, declared in ARRAYS.items():
            assert file[name].dtype == declared["dtype"]
            np.testing.assert_array_equal(file[name][()], getattr(scan, name))


@pytest.mark.parametrize("n_bands", [4, 256])
def test_a_signal_far_below_the_rounding_keeps_its_mean(stored, tmp_path, n_bands):
    """The two files differ only where the signal tips the rounding, and those few steps must add up to the signal."""
    scan, signal_k, found = read_scan(stored[2]), 1e-6, []
    n_samples = scan.mjd.size
    scan.band_edges_ghz, scan.weight = np.arange(n_bands + 1.0), np.full((2, n_bands), 1e6)
    scan.band_sideband = scan.effective_ghz = np.zeros((2, n_bands))
    for seed in range(256 // n_bands // 4 or 1):
        noise = 1e-3 * np.random.default_rng(seed).standard_normal((2, n_bands, n_samples))
        for added_k in (0, signal_k):
            scan.data_k = noise + added_k
            write_scan(tmp_path / "scan.h5", scan, lossless=False)
            found.append(read_scan(tmp_path / "scan.h5").data_k.mean(dtype=float))
    assert np.mean(np.subtract(found[1::2], found[::2])) == pytest.approx(signal_k, rel=0.03)


def test_a_bright_line_is_not_squeezed_into_16_bits(stored, tmp_path):
    scan = read_scan(stored[2])
    scan.data_k[0, 1, 100:200] += np.linspace(500, 501, 100)
    write_scan(tmp_path / "scan.h5", scan, lossless=False)
    assert (
        np.abs(read_scan(tmp_path / "scan.h5").data_k - scan.data_k).max()
        < 0.06 * scan.weight[scan.weight > 0].min() ** -0.5
    )


def test_damage_anywhere_is_found_or_changes_nothing(stored, tmp_path):
    whole, good, path, n_found = stored[2].read_bytes(), read_scan(stored[2]), tmp_path / "scan.h5", 0
    places = [*range(0, 16384, 701), *np.linspace(16384, len(whole) - 1, 20).astype(int)]
    for number, place in enumerate(places):
        damaged = bytearray(whole)
        if number % 2:
            damaged[place] ^= 1 << number % 8
        else:
            damaged[place : place + 4096] = bytes(len(damaged[place : place + 4096]))
        path.write_bytes(damaged)
        try:
            scan = read_scan(path)
        except DataError as error:
            assert "scan.h5" in str(error)
            n_found += 1
        else:
            assert (scan.record, scan.provenance) == (good.record, good.provenance)
            assert all(np.array_equal(getattr(scan, name), getattr(good, name)) for name in ARRAYS)
    assert n_found > 0.8 * len(places)


@pytest.mark.parametrize("name", ["data_k", "ra_deg"])
def test_a_zeroed_block_shows_even_in_version_1(tmp_path, name):
    path = shutil.copy(min(ROOT.glob("tests/released/version1/galactic/out/level2/*/*.h5")), tmp_path / "scan.h5")
    with h5py.File(path) as file:
        start = file[name].id.get_offset()
    with path.open("r+b") as file:
        file.seek(start + 300)
        file.write(bytes(4096))
    assert f"a stretch of `{name}` has been zeroed" in hpcsep("inspect", path, status=1).stderr
