"""One map, however it is shared out, stopped, starved of disk or run twice."""

import errno
import itertools
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from hpcsep.errors import HpcsepError, Stopped
from hpcsep.io.map_summary import read_summary
from hpcsep.parallel import stop
from hpcsep.pipeline.mapping import solving, spool
from hpcsep.store.usage import read_usage
from tests.mapmaking.synthetic import Season, blob, product, run_maps
from tests.support import ROOT, python_command, run_python

pytestmark = pytest.mark.slow

SEASON = Season([blob(3.0)], n_scans=2, feeds=(1, 4), n_bands=2, seconds=40, throw_deg=0.2, ground_k=0.1)
SETTINGS = ["map.splits=feed", "destriper.noise_draws=1"]
ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
NAMES = ["continuum", "splits/continuum-feed-1", "splits/continuum-feed-4"]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    scans = SEASON.scans()
    scans[1].flags[1] = 1  # of three ranks, one then has only flagged data
    job = SEASON.write(tmp_path_factory.mktemp("reference"), scans)
    run_maps(job, *SETTINGS)
    return job


@pytest.fixture
def job(reference, tmp_path):
    shutil.copytree(reference.parent, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("maps", "state"))
    return tmp_path / "job.toml"


def assert_same_maps(job, reference):
    for name in NAMES:
        found, expected = product(job, name), product(reference, name)
        assert np.array_equal(found.hits, expected.hits)
        assert np.nanmax(np.abs(found.map - expected.map) * np.sqrt(expected.weight)) < 0.01
        np.testing.assert_allclose(found.weight, expected.weight, rtol=0.01)
    assert not list((job.parent / "out").rglob("*.tmp")) and not (job.parent / "out" / "state" / "map").exists()


def count_solves(monkeypatch):
    calls, solve = [], solving.solve_plane
    monkeypatch.setattr(solving, "solve_plane", lambda *arguments: calls.append(solve(*arguments)) or calls[-1])
    return calls


def stamps(job):
    return {path: path.stat().st_mtime_ns for path in (job.parent / "out").rglob("*")}


@pytest.mark.parametrize(("ranks", "share"), [(3, "streams"), (3, "planes")])
def test_any_number_of_ranks_gives_the_one_rank_map(job, reference, ranks, share):
    run_python(
        "-m",
        "tests.mapmaking.synthetic",
        job,
        *SETTINGS,
        f"destriper.share={share}",
        ranks=ranks,
        cwd=ROOT,
        env=ONE_THREAD,
    )
    assert_same_maps(job, reference)
    assert read_usage(job.parent / "out")["map"]["ranks"] == ranks
    hours = [read_summary(each.parent / "out")["hours"]["used"]["hours"] for each in (job, reference)]
    assert hours[0] == pytest.approx(hours[1])


def test_planes_that_wait_on_disk_give_the_same_map(job, reference, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0)
    run_maps(job, *SETTINGS)
    assert_same_maps(job, reference)


def test_current_maps_are_left_alone_and_stale_ones_do_not_linger(job, monkeypatch):
    first, maps = run_maps(job, *SETTINGS), job.parent / "out" / "maps"
    (maps / "mine.fits").write_text("the user's own")
    before, solves = stamps(job), count_solves(monkeypatch)
    assert run_maps(job, *SETTINGS, "map.memory_gb=3") == first == read_summary(job.parent / "out")
    assert stamps(job) == before and not solves

    (maps / "splits" / "continuum-feed-4.fits").write_bytes(b"cut short")
    assert run_maps(job, *SETTINGS)["files"] == first["files"] and len(solves) == 6
    run_maps(job)
    assert sorted(path.name for path in maps.iterdir()) == ["continuum.fits", "mine.fits", "summary.json"]
    assert run_maps(job, inputs="one more file")["digest"] != first["digest"] and len(solves) == 10


def test_a_job_that_is_stopped_again_and_again_still_advances(job, reference, monkeypatch):
    solves, n_stops = count_solves(monkeypatch), 0
    while True:
        looks = itertools.count()  # too few to finish even one plane without the solver's saved state
        monkeypatch.setattr(stop, "requested", lambda looks=looks: next(looks) >= 7)
        try:
            run_maps(job, *SETTINGS)
            break
        except Stopped:
            n_stops += 1
            assert n_stops < 30 and not (job.parent / "out" / "maps").exists()
    assert n_stops > 2 and len(solves) <= 6 + 3 * n_stops
    assert_same_maps(job, reference)


def test_damaged_checkpoints_are_redone(job, reference, monkeypatch):
    solves = count_solves(monkeypatch)
    monkeypatch.setattr(stop, "requested", lambda: len(solves) == 4)
    with pytest.raises(Stopped):
        run_maps(job, *SETTINGS)
    saved = [path for path in (job.parent / "out" / "state").rglob("*") if path.suffix in (".bin", ".npz")]
    assert len(saved) == 2
    for path in saved:
        path.write_bytes(bytes(path.stat().st_size))
    monkeypatch.setattr(stop, "requested", lambda: False)
    run_maps(job, *SETTINGS)
    assert_same_maps(job, reference)


@pytest.mark.parametrize("failing", ["planes-", "continuum-feed-1.fits", "summary.json"])
def test_a_full_disk_is_named_and_leaves_nothing_wrong(job, reference, monkeypatch, failing):
    old, really_open = run_maps(job, "map.pixel_arcmin=3"), Path.open

    def open_on_a_full_disk(path, mode="r", *arguments, **options):
        if "w" in mode and failing in path.name:
            really_open(path, "w").close()
            raise OSError(errno.ENOSPC, "full")
        return really_open(path, mode, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(HpcsepError, match=f"{failing}.*No space left"):
        patch.setattr(Path, "open", open_on_a_full_disk)
        run_maps(job, *SETTINGS, f"destriper.checkpoint_seconds={0 if failing == 'planes-' else 300}")
    summary = read_summary(job.parent / "out")
    assert summary is None if failing == "summary.json" else summary == old
    assert summary is None or product(job).header["DIGEST"] == old["digest"]
    solves = count_solves(monkeypatch)
    run_maps(job, *SETTINGS)
    assert_same_maps(job, reference)
    assert failing == "planes-" or not solves


def test_a_killed_job_resumes_and_two_jobs_may_share_a_folder(job, reference):
    command = python_command("-m", "tests.mapmaking.synthetic", job, *SETTINGS, "destriper.checkpoint_seconds=0")
    with subprocess.Popen(command, cwd=ROOT, env=ONE_THREAD, stdout=subprocess.DEVNULL) as victim:
        while not any('"depth_k"' in path.read_text() for path in job.parent.glob("out/state/map/*/planes-*.json")):
            with pytest.raises(subprocess.TimeoutExpired):
                victim.wait(0.01)
        victim.kill()
    twins = [subprocess.Popen(command, cwd=ROOT, env=ONE_THREAD, stdout=subprocess.PIPE, text=True) for _ in range(2)]
    logs = [twin.communicate(timeout=300)[0] for twin in twins]
    assert [twin.returncode for twin in twins] == [0, 0] and any("Resuming" in log for log in logs)
    written = read_summary(job.parent / "out")
    assert run_maps(job, *SETTINGS) == written
    assert_same_maps(job, reference)
