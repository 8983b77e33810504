import h5py
import numpy as np
import pytest

from hpcsep.errors import DataError
from hpcsep.instruments.comap.database import list_obsids, read_calibration
from tests.support import DATABASE, needs_shared


def fill(group, tsys_k=40.0, **changes):
    datasets = {
        "Tsys_obsidmean": np.full((20, 4, 8), tsys_k),
        "Phot": np.ones((20, 4, 8, 2)),
        "Thot": np.full((20, 2), 290.0),
        "calib_times": np.tile([59000.0, 59000.04], (20, 1)),
        "successful": np.tile([1, -3], (20, 1)),
    }
    group.update({name: values for name, values in (datasets | changes).items() if values is not None})


def test_a_folder_of_both_layouts(tmp_path):
    with h5py.File(tmp_path / "0030002.h5", "w") as file:
        fill(file, 42.0)
    with h5py.File(tmp_path / "season.hdf5", "w") as file:
        windows = np.tile([[58999.99, 59000.01], [59000.03, 59000.05]], (20, 1, 1))
        fill(file.create_group("obsid/0030001"), 41.0, calib_times=windows)
    assert list_obsids(tmp_path) == [30001, 30002]
    for obsid, tsys_k in ((30001, 41), (30002, 42)):
        calibration = read_calibration(tmp_path, obsid)
        assert np.all(calibration.tsys_k == tsys_k)
        np.testing.assert_allclose(calibration.mjd[3], [59000, 59000.04], rtol=0, atol=1e-9)
        assert calibration.successful[3].tolist() == [True, False]
    with pytest.raises(DataError, match="no calibration of obsid 30003"):
        read_calibration(tmp_path, 30003)


@pytest.mark.parametrize("changes", [{"Phot": None}, {"Thot": np.ones(3)}, {"Tsys_obsidmean": np.ones(5)}])
def test_a_missing_or_misshapen_dataset_is_named(tmp_path, changes):
    with h5py.File(tmp_path / "0030001.h5", "w") as file:
        fill(file, **changes)
    with pytest.raises(DataError, match=f"0030001.h5 .*{next(iter(changes))}"):
        read_calibration(tmp_path, 30001)


@needs_shared
def test_comap_s_own_database():
    assert list_obsids(DATABASE) == [22001, 25911]
    july = read_calibration(DATABASE, 22001)
    assert np.median(july.tsys_k[:19]) == pytest.approx(54, abs=1)
    assert july.successful.all(axis=1).tolist() == 19 * [True] + [False]
