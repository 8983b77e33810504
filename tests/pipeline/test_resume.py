"""Running again does only what is missing, and stale products are never used."""

import os
import shutil

import h5py
import numpy as np
import pytest

from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.priors import read_priors
from hpcsep.job import load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.reduction import worker
from hpcsep.pipeline.season import survey
from hpcsep.store.lease import leased
from tests.pipeline.reducing import copy_of, level2_times, look, reduce
from tests.simulated import simulate

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def simulation(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("season"), observations=2, scan_seconds=25, channels=32)


@pytest.fixture
def season(simulation, tmp_path):
    return copy_of(simulation, tmp_path)


def assert_same_data(one, other):
    for scan, twin in zip(one.scans, other.scans, strict=True):
        np.testing.assert_array_equal(scan.data_k, twin.data_k)


def test_status_before_a_run_writes_nothing(season, tmp_path):
    assert look(season[0]).status["units"] == {"done": 0, "failed": 0, "pending": 8}
    assert not (tmp_path / "out").exists()


def test_a_finished_job_and_a_map_setting_change_no_level2(season, tmp_path):
    reduce(season[0])
    before = level2_times(tmp_path)
    assert len(before) == len([path for path in (tmp_path / "out" / "level2").rglob("*") if path.is_file()]) == 4
    assert reduce(season[0], "map.pixel_arcmin=3", "cuts.min_scan_seconds=5").status["units"]["done"] == 8
    assert level2_times(tmp_path) == before


def test_a_moved_project_is_still_finished(season, tmp_path_factory):
    reduce(season[0])
    moved = shutil.copytree(season[0].parent, tmp_path_factory.mktemp("elsewhere") / "é [1]")
    assert look(moved / "job.toml").status["units"] == {"done": 8, "failed": 0, "pending": 0}


def test_a_reduction_setting_makes_new_level2_beside_the_old(season, tmp_path):
    first, before = reduce(season[0]), level2_times(tmp_path)
    assert look(season[0], "separation.model=none").status["units"]["pending"] == 8
    with pytest.raises(HpcsepError, match="Run `hpcsep reduce` first"):
        stages.make_maps(load_job(season[0], ["separation.model=none"]), Team(), Progress())
    second = reduce(season[0], "separation.model=none")
    assert len(level2_times(tmp_path)) == 8
    assert before.items() < level2_times(tmp_path).items()
    assert first.scans[0].gain.any()
    assert not second.scans[0].gain.any()


def test_a_changed_input_redoes_only_its_own_scans(season, tmp_path):
    reduce(season[0])
    before = level2_times(tmp_path)
    with h5py.File(season[1][0], "r+") as file:
        file["spectrometer/tod"][0, 0, 7, 2000] *= 1.001
    assert look(season[0]).status["units"]["pending"] == 4
    reduce(season[0])
    assert len(level2_times(tmp_path).items() - before.items()) == 2


def test_new_files_and_feeds_join_under_the_frozen_priors(season, tmp_path):
    reduce(season[0])
    before, frozen = level2_times(tmp_path), read_priors(tmp_path / "out" / "priors.json")
    later = simulate(
        tmp_path / "level1" / "later", feeds=[2, 3], channels=32, first_obsid=30000, start_date="2021-03-01"
    )
    assert reduce(season[0]).status["units"]["done"] == 12
    assert before.items() < level2_times(tmp_path).items()
    priors = read_priors(tmp_path / "out" / "priors.json")
    assert priors == frozen | {3: priors[3]}

    stages.priors(load_job(season[0]), Team(), Progress(), refit=True)
    assert look(season[0]).status["units"]["pending"] == 12
    assert read_priors(tmp_path / "out" / "priors.json")[2].scans == 6
    later.level1[0].unlink()
    assert len(reduce(season[0]).scans) == 4


@pytest.mark.parametrize("damage", [os.unlink, lambda path: os.truncate(path, 3000)])
def test_a_lost_level2_file_is_made_again_the_same(season, tmp_path, damage):
    first, before = reduce(season[0]), level2_times(tmp_path)
    damage(min(before))
    assert look(season[0]).status["units"] == {"done": 6, "failed": 0, "pending": 2}
    assert_same_data(reduce(season[0]), first)
    assert len(level2_times(tmp_path).items() & before.items()) == 3


@pytest.mark.parametrize("fatal_write", [0, 1, 2])
def test_death_between_writing_a_scan_and_recording_it(season, tmp_path, monkeypatch, fatal_write):
    expected, write, written = reduce(season[0], "output.directory=whole"), worker.write_scan, []

    def write_and_die(path, scan, **options):
        written.append(write(path, scan, **options))
        if len(written) > fatal_write:
            raise KeyboardInterrupt
        return written[-1]

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(worker, "write_scan", write_and_die)
        reduce(season[0])
    before = level2_times(tmp_path / "out")
    assert look(season[0]).status["units"]["done"] == 2 * len(before) == 2 * (fatal_write + 1)
    assert_same_data(reduce(season[0]), expected)
    assert before.items() < level2_times(tmp_path / "out").items()
    assert not (tmp_path / "out" / "state" / "parts").exists()


def test_shards_add_up_to_the_whole(season):
    assert reduce(season[0], shard="1/2").status["units"] == {"done": 4, "failed": 0, "pending": 4}
    assert_same_data(reduce(season[0], shard="0/2"), reduce(season[0], "output.directory=whole"))
    with pytest.raises(JobError, match="INDEX/COUNT"):
        reduce(season[0], shard="2/2")


def test_failures_are_tried_again_only_on_request(season, monkeypatch):
    summarise = worker.UnitSummariser.summarise

    def fail_feed_2(self, scan):
        part = summarise(self, scan)
        if part.record.feed == 2 and scan.number == 1:
            raise worker.Unusable("test", "a passing fault")
        return part

    with monkeypatch.context() as patch:
        patch.setattr(worker.UnitSummariser, "summarise", fail_feed_2)
        assert reduce(season[0]).status["units"]["failed"] == 2
    assert reduce(season[0]).status["units"]["failed"] == 2
    assert reduce(season[0], retry_failed=True).status["units"] == {"done": 8, "failed": 0, "pending": 0}


def test_level2_stays_usable_once_level1_is_archived(season, tmp_path):
    reduce(season[0])
    shutil.rmtree(tmp_path / "level1")
    assert len(look(season[0]).scans) == 4
    with pytest.raises(JobError, match="matches no Level-1 file"):
        reduce(season[0])


def test_a_map_warns_of_the_observations_whose_level1_is_gone(season):
    reduce(season[0])
    assert not survey(load_job(season[0], ["input.obsids=[20002, 20002]"]), Team(), Progress()).orphans()
    season[1][0].unlink()
    progress, warnings = Progress(), []
    progress.warn = warnings.append
    stages.make_maps(load_job(season[0], ["destriper.noise_draws=0"]), Team(), progress)
    assert "not in the map: 1, from obsid 20001" in warnings[0]


def test_a_loss_of_everything_is_told_in_plain_words(season):
    with pytest.raises(HpcsepError, match=r"(?s)every sample is flagged: trimmed.*trimmed 100%"):
        reduce(season[0], "flagging.trim_start_seconds=100")


def test_a_job_with_other_settings_is_kept_out_while_one_runs(season):
    with leased(load_job(season[0]), "run", Team()):
        with pytest.raises(HpcsepError, match=f"in use by a job with other settings .*{os.getpid()}"):
            reduce(season[0], "separation.model=none")
        assert reduce(season[0]).status["running"][0]["stage"] == "run"
    assert reduce(season[0], "separation.model=none").status["running"] == []


def test_a_season_can_be_reduced_in_batches(season, tmp_path):
    keep, (first, second) = "input.keep_archived=true", season[1]
    second.rename(tmp_path / "waiting")
    reduce(season[0], keep)
    before = level2_times(tmp_path)
    first.unlink()
    (tmp_path / "waiting").rename(second)
    assert reduce(season[0], keep, retry_failed=True).status["units"] == {"done": 8, "failed": 0, "pending": 0}
    changed = reduce(season[0], keep, "separation.model=none")
    assert changed.status["units"] == {"done": 4, "failed": 0, "pending": 0}
    assert "its Level 1 is gone" in changed.told
    assert before.items() < level2_times(tmp_path).items()


def test_a_setting_that_ruins_every_unit_loses_no_level2(season, tmp_path):
    reduce(season[0])
    before = level2_times(tmp_path)
    with pytest.raises(HpcsepError, match="no usable data"):
        reduce(season[0], "calibration.database=job.toml")
    assert reduce(season[0]).status["units"]["done"] == 8
    assert level2_times(tmp_path) == before
