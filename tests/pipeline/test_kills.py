"""A few moments of each kind. benchmarks/season.py tries twenty of each under MPI."""

import random

import pytest

from tests.pipeline import interrupting
from tests.pipeline.interrupting import ForkedRun, finished_scans, map_difference
from tests.simulated import simulate

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    simulation = simulate(tmp_path_factory.mktemp("season"), observations=2)
    interrupting.run_here(simulation.job, simulation.directory / "out")
    return simulation.job


def test_a_job_killed_at_random_moments_finishes_with_the_same_map(job, tmp_path):
    kills, difference = interrupting.survive_kills(ForkedRun, job, tmp_path, 8, random.Random(1))
    assert kills.keys() == {"reduce", "map"}
    assert difference < 0.01


def test_a_job_that_loses_one_rank_ends_and_another_finishes_it(job, tmp_path):
    run = interrupting.MpiRunLosingOneRank(job, tmp_path)
    while not (kept := finished_scans(tmp_path)):
        assert run.wait(0.005) is None
    run.kill(random.Random(1))
    assert run.wait(20)
    interrupting.run_here(job, tmp_path)
    assert kept.items() <= finished_scans(tmp_path).items()
    assert map_difference(tmp_path, job.with_name("out")) < 0.01


@pytest.mark.skipif(not interrupting.can_mount(), reason="needs to mount a small file system of its own")
def test_a_full_disk_is_named_and_loses_nothing(job, tmp_path):
    messages = interrupting.survive_full_disk(job, tmp_path / "out", step_kilobytes=500)
    assert len(messages) >= 4
    assert all("No space left" in message or "GB free" in message for message in messages)
    assert map_difference(tmp_path / "out", job.with_name("out")) < 0.01


@pytest.mark.parametrize("head_start_seconds", [0, 0.2])
def test_two_jobs_on_one_folder_leave_the_one_map(job, tmp_path, head_start_seconds):
    first = ForkedRun(job, tmp_path)
    first.wait(head_start_seconds)
    second = ForkedRun(job, tmp_path)
    assert (first.wait(120), second.wait(120)) == (0, 0)
    assert len(finished_scans(tmp_path)) == 4
    assert map_difference(tmp_path, job.with_name("out")) < 0.01
