import numpy as np
import pytest

from hpcsep.errors import JobError
from hpcsep.job import load_job
from hpcsep.reduction.masks import mask_flags
from tests.support import ROOT


def comap_ghz(n_channels=1024, width_ghz=2.0):
    steps = np.outer([-1, 1, -1, 1], np.arange(n_channels)) * width_ghz / n_channels
    return np.array([[28], [28], [32], [32]]) + steps


def masks_of(*entries):
    return load_job({"input": {"level1": "level1"}, "flagging": {"masks": list(entries)}}).flagging.masks


@pytest.mark.parametrize("name", ["co2", "co6", "co7", "lim"])
def test_the_ready_jobs_mask_what_oslo_does(name):
    flagging = load_job(ROOT / "jobs" / f"{name}.toml").flagging
    expected = np.zeros((4, 1024), bool)
    expected[:2, -179:] = True
    assert flagging.aliased_share > 0
    assert np.array_equal(mask_flags(flagging.masks, 28135, 1, comap_ghz()) > 0, expected)
    later = expected | (np.arange(1024) * 2.125 / 1024 >= 2)
    assert np.array_equal(mask_flags(flagging.masks, 28136, 1, comap_ghz(width_ghz=2.125)) > 0, later)
    expected[2, 952:] = expected[3, :72] = True
    assert np.array_equal(mask_flags(flagging.masks, 20000, 10, comap_ghz()) > 0, expected)
    averaged = expected.reshape(4, 64, 16).any(axis=2)
    assert np.array_equal(mask_flags(flagging.masks, 20000, 4, comap_ghz(64)) > 0, averaged)


def test_frequencies_are_masked_in_either_direction_and_every_polarisation():
    masks = masks_of({"range_ghz": [27.4, 28.3], "feeds": 2}, {"range_ghz": [33.01, 33.02]})
    found = np.argwhere(mask_flags(masks, 1, 1002, comap_ghz(8))).tolist()
    assert found == [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1], [3, 4]]


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"feeds": 4}, "one of channels, range_ghz and keep_ghz.*entry 2"),
        ({"channels": [9, 2]}, "lower limit before"),
        ({"channels": [9, 64], "of_channels": 64}, "from 0 to 63"),
        ({"channels": 3, "sideband": 1}, "Did you mean flagging.masks.sidebands"),
    ],
)
def test_a_wrong_entry_is_named(entry, words):
    with pytest.raises(JobError, match=words):
        masks_of({"channels": 1}, entry)
