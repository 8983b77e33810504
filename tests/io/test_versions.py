"""Stored files of version 1 keep opening, and newer ones are refused by name."""

import h5py
import pytest

from hpcsep.errors import HpcsepError
from hpcsep.io.level2 import read_scan
from hpcsep.io.priors import read_priors

PRIORS = """{"format": "hpcsep-priors", "format_version": 1, "feeds": {"4": {"sample_rate_hz": 50.0,
"total": [2.5e-05, -1.0], "shared": [2e-05, -1.1], "own": [5e-06, -0.9], "scans": 16, "added": false}}}"""


def test_priors_of_version_1(tmp_path):
    (tmp_path / "priors.json").write_text(PRIORS)
    prior = read_priors(tmp_path / "priors.json")[4]
    assert (*prior.total, *prior.shared, *prior.own, prior.scans) == (2.5e-5, -1, 2e-5, -1.1, 5e-6, -0.9, 16)


def test_newer_files_ask_for_an_upgrade(tmp_path):
    (tmp_path / "priors.json").write_text(PRIORS.replace('version": 1', 'version": 99'))
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.attrs.update(format="hpcsep-level2", format_version=99)
    for read, name in ((read_priors, "priors.json"), (read_scan, "scan.h5")):
        with pytest.raises(HpcsepError, match=f"{name} is version 99.*Upgrade"):
            read(tmp_path / name)
