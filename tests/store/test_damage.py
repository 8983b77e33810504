"""Damage in any stored file is found, and mended or refused by name."""

import json
import os
import shutil

import numpy as np
import pytest

import hpcsep
from hpcsep.errors import JobError
from hpcsep.io.atomic import read_json, write_json
from hpcsep.io.map_summary import read_summary
from tests.pipeline.reducing import level2_times, look, reduce
from tests.support import ROOT

pytestmark = pytest.mark.slow

ALL_DONE = {"done": 8, "failed": 0, "pending": 0}


def flips(path, n_flips):
    """The file with one bit flipped, at each of these many places in turn."""
    whole, rng = path.read_bytes(), np.random.default_rng(1)
    for place in np.linspace(0, len(whole) - 1, n_flips).astype(int):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << int(rng.integers(8))
        path.write_bytes(damaged)
        yield
    path.write_bytes(whole)


def test_no_flipped_bit_changes_what_a_json_file_says(tmp_path):
    path, content = tmp_path / "a.json", {"numbers": [1.25, 300], "text": "a, b"}
    write_json(path, "kind", 1, content)
    whole = path.read_bytes()
    for bit in range(8 * len(whole)):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        assert read_json(path, "kind", 1) in (None, content)


@pytest.mark.parametrize("kind", ["ledgers", "catalogue"])
@pytest.mark.parametrize("is_archived", [False, True])
def test_a_damaged_ledger_or_catalogue_is_rebuilt(job, kind, is_archived):
    before, records = level2_times(job.parent), [scan.record for scan in look(job).scans]
    if is_archived:
        shutil.rmtree(job.parent / "level1")
    path = min((job.parent / "out/state" / kind).iterdir())
    for _ in flips(path, 12):
        found = look(job)
        assert found.status["units"] == ALL_DONE
        assert [scan.record for scan in found.scans] == records
    path.write_bytes(path.read_bytes()[:100])
    result = hpcsep.run(job, overrides=["input.keep_archived=true"], progress=False)
    assert result.summary["n_units"] == 8
    assert result.status["files"]["finished"] == 2
    assert level2_times(job.parent) == before


def test_level2_alone_is_enough_to_map(job):
    shutil.rmtree(job.parent / "level1")
    shutil.rmtree(job.parent / "out/state")
    assert hpcsep.map(job, overrides=["input.feeds=1"], progress=False).summary["n_units"] == 4


@pytest.mark.parametrize("kind", ["ledgers", "catalogue"])
def test_a_flipped_bit_in_a_released_folder_gives_no_traceback(tmp_path, kind):
    folder = shutil.copytree(ROOT / "tests/released/version1/galactic", tmp_path / "old")
    for _ in flips(min((folder / "out/state" / kind).iterdir()), 60):
        assert hpcsep.status(folder / "job.toml")["units"]["done"] >= 2


def test_a_damaged_summary_is_made_again(job):
    summary = hpcsep.run(job, progress=False).summary
    path = job.parent / "out/maps/summary.json"
    path.write_text(path.read_text().replace('"n_units": 8', '"n_units": 9'))
    assert read_summary(job.parent / "out") is None
    hpcsep.report(job, progress=False)
    assert hpcsep.run(job, progress=False).summary == summary


def test_damaged_priors_are_refused_by_name_and_their_copy_restores_them(job):
    path = job.parent / "out/priors.json"
    power = json.loads(path.read_text())["feeds"]["1"]["total"][0]
    path.write_text(path.read_text().replace(repr(power), repr(2 * power)))
    with pytest.raises(JobError, match=r"priors\.json: it is damaged.*priors/ folder"):
        reduce(job)
    (copy,) = (job.parent / "out/priors").iterdir()
    shutil.copy(copy, path)
    assert look(job).status["units"] == ALL_DONE


def test_damaged_level2_is_named_kept_out_pending_and_made_again(job):
    whole, path = np.array(hpcsep.run(job, progress=False).map.map), min(level2_times(job.parent))
    status = path.stat()
    with path.open("r+b") as file:
        file.write(bytes(4096))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))

    found = hpcsep.status(job)
    assert found["units"] == {"done": 6, "failed": 0, "pending": 2}
    assert path.name in found["damaged"][0]["reason"]
    result = hpcsep.map(job, overrides=["map.pixel_arcmin=3"], progress=False)
    assert path.name in " ".join(result.summary["warnings"])
    assert result.status["units"]["pending"] == look(job).status["units"]["pending"] == 2

    result = hpcsep.run(job, progress=False)
    assert result.status["units"] == ALL_DONE
    np.testing.assert_array_equal(result.map.map, whole)
