import os
import subprocess

import pytest

from tests.pipeline.interrupting import map_difference, run_here
from tests.simulated import simulate
from tests.support import python_command

pytestmark = pytest.mark.slow

RANKS = int(os.environ.get("HPCSEP_MANY_RANKS", "0"))


@pytest.mark.skipif(not RANKS, reason="takes minutes and 10 GB; HPCSEP_MANY_RANKS=64 runs it")
def test_more_ranks_than_cores_and_units_give_the_one_rank_map(tmp_path):
    job = simulate(tmp_path, observations=2, feeds=list(range(1, 13))).job
    settings = "destriper.share=streams", "destriper.noise_draws=1"  # as in a season, every rank joins every solve
    run_here(job, tmp_path / "one", *settings)
    command = python_command("-m", "hpcsep", "run", job, *(f"--set={each}" for each in settings), ranks=RANKS)
    subprocess.run(command, check=True, timeout=3600)
    difference = map_difference(tmp_path / "out", tmp_path / "one")
    print(f"{RANKS} ranks differ from one by at most {difference:.1e} of the noise")
    assert difference < 0.01
