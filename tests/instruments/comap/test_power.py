"""The readers of raw power against h5py, on every way that HDF5 has of storing the same array."""

import itertools

import h5py
import numpy as np
import pytest

from hpcsep.errors import TransientError
from hpcsep.instruments.comap.level1 import open_level1
from hpcsep.instruments.comap.power import power_reader
from hpcsep.numerics.buffers import Buffers

SHAPE, FEEDS = (3, 4, 8, 250), [1, 4, 7]
POWER = np.random.default_rng(0).normal(1e6, 1e3, SHAPE).astype("f4")
ARCHIVE = {"chunks": (1, 4, 8, 60), "shuffle": True, "compression": "gzip"}
UNKNOWN_FILTER = 399  # in the range that HDF5 keeps for testing


def write(path, store, **options):
    with h5py.File(path, "w", **options) as file:
        file["spectrometer/MJD"], file["spectrometer/feeds"] = 59000 + np.arange(SHAPE[3]) / 86400, FEEDS
        store(file["spectrometer"])
    return path


def stored(**layout):
    return lambda group: group.create_dataset("tod", data=POWER, **layout)


def read_as_h5py_does(path):
    """Returns the name of the reader that was chosen."""
    with open_level1(path) as file:
        for row, feed in enumerate(FEEDS):
            reader, expected = power_reader(file, feed, Buffers()), file.power[row].astype("f4")
            for span in (slice(0, 250), slice(59, 61), slice(61, 190), slice(249, 250), slice(5, 20)):
                np.testing.assert_array_equal(reader.whole(span), expected[..., span])
                np.testing.assert_array_equal([each.copy() for each in reader.sidebands(span)], expected[..., span])
            assert not reader.damaged
    return type(reader).__name__


@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_every_kind_of_chunk_index(tmp_path, libver):
    for maxshape in itertools.product(*[(size, None) for size in SHAPE]):
        path = write(tmp_path / "a.hd5", stored(maxshape=maxshape, **ARCHIVE), libver=libver)
        assert read_as_h5py_does(path) == "_ArchiveReader"


def test_generated_layouts(tmp_path):
    rng, readers = np.random.default_rng(1), set()

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    for _ in range(50):
        layout = {"dtype": one_of("<f4", "<f4", "<f4", ">f4", "<f8", "<i4")}
        if one_of(True, True, False):
            layout["chunks"] = (one_of(1, 1, 1, 2), one_of(4, 4, 4, 1), one_of(8, 8, 8, 3), one_of(50, 77, 250))
            layout["maxshape"] = tuple(one_of(size, 2 * size, None) for size in SHAPE)
            layout |= {"shuffle": one_of(True, True, False), "fletcher32": one_of(False, False, False, True)}
            layout["compression"] = one_of("gzip", "gzip", 0, "lzf", None)
        options = {"libver": one_of("earliest", "v108", "latest"), "userblock_size": one_of(0, 0, 0, 512)}
        options |= one_of({}, {"alignment_threshold": 1, "alignment_interval": 4096}, {"fs_strategy": "page"})
        options["userblock_size"] *= len(options) == 2
        readers.add(read_as_h5py_does(write(tmp_path / "a.hd5", stored(**layout), **options)))
    assert readers == {"PowerReader", "_ContiguousReader", "_ArchiveReader"}


def test_chunks_that_are_unwritten_or_unfiltered(tmp_path):
    def store(group):
        power = group.create_dataset("tod", SHAPE, "f4", fillvalue=7, maxshape=(*SHAPE[:3], None), **ARCHIVE)
        power[1:, ..., 120:] = POWER[1:, ..., 120:]
        power.id.write_direct_chunk((0, 0, 0, 60), POWER[0, ..., 60:120].tobytes(), filter_mask=3)

    read_as_h5py_does(write(tmp_path / "a.hd5", store, libver="latest"))


def test_power_that_is_kept_in_another_file(tmp_path):
    other = write(tmp_path / "other.h5", stored())
    layout = h5py.VirtualLayout(SHAPE, "f4")
    layout[:] = h5py.VirtualSource("other.h5", "spectrometer/tod", SHAPE)
    virtual = write(tmp_path / "virtual.hd5", lambda group: group.create_virtual_dataset("tod", layout))
    linked = write(tmp_path / "link.hd5", lambda group: group.update(tod=h5py.ExternalLink(other, "spectrometer/tod")))
    external = write(tmp_path / "external.hd5", stored(external=[(tmp_path / "raw", 16, POWER.nbytes)]))
    for path in (virtual, linked, external):
        read_as_h5py_does(path)
    other.unlink()
    with pytest.raises(TransientError, match=r"other\.h5, which is absent"):
        read_as_h5py_does(virtual)


@pytest.mark.parametrize("first", [0, 120])
def test_a_missing_plugin_is_not_damage(tmp_path, first):
    def store(group):
        power = stored(chunks=ARCHIVE["chunks"], compression=UNKNOWN_FILTER, allow_unknown_filter=True)(group)
        group.file.flush()
        power.id.write_direct_chunk((0, 0, 0, first), b"as the plugin would pack it")

    path = write(tmp_path / "a.hd5", store)
    with pytest.raises(TransientError, match=f"filter {UNKNOWN_FILTER}.*not installed"), open_level1(path) as file:
        power_reader(file, 1, Buffers()).whole(slice(0, 250))


def test_a_damaged_chunk_costs_only_its_own_samples(tmp_path):
    def store(group):
        stored(**ARCHIVE)(group).id.write_direct_chunk((1, 0, 0, 60), b"not deflated")

    with open_level1(write(tmp_path / "a.hd5", store)) as file:
        reader, expected = power_reader(file, 4, Buffers()), POWER[1].copy()
        expected[..., 60:120] = np.nan
        np.testing.assert_array_equal(reader.whole(slice(0, 250)), expected)
        assert reader.damaged == {(60, 120)}
