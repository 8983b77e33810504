import os

import pytest

from tests.pipeline.interrupting import map_difference, run_here
from tests.simulated import simulate
from tests.support import hpcsep

RANKS = int(os.environ.get("HPCSEP_MANY_RANKS", "0"))


@pytest.mark.skipif(not RANKS, reason="takes minutes and 10 GB; HPCSEP_MANY_RANKS=64 runs it")
def test_more_ranks_than_cores_and_units_give_the_one_rank_map(tmp_path):
    job = simulate(tmp_path, observations=2, feeds=list(range(1, 13))).job
    run_here(job, tmp_path / "one")
    hpcsep("run", job, ranks=RANKS)
    assert map_difference(tmp_path / "out", tmp_path / "one") < 0.01
