"""Numba's cache stays out of the install, survives ranks that start together, and keeps kinds of CPU apart."""

import os

import pytest

from tests.support import ROOT, run_python

pytestmark = pytest.mark.slow

PROGRAM = """
import sys, numpy as np
from hpcsep.calibration import blocks
from hpcsep.numerics.jit import cache_directory
assert blocks.Blocks.measure(np.full((2, 40), 3, "f4")).means.mean() == 3
sys.stdout.write(f"{cache_directory()} {sum(blocks._block_moments.stats.cache_hits.values())}\\n")
"""


def test_the_cache_with_no_writable_home(tmp_path):
    (tmp_path / "home").touch()
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_"))}
    plain |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}

    def run(ranks=1, **more):
        return run_python("-c", PROGRAM, ranks=ranks, env=plain | more).stdout.split()

    folder = run(ranks=3)[0]
    assert folder.startswith(str(tmp_path))
    assert run() == [folder, "1"]
    other, hits = run(NUMBA_CPU_NAME="generic")
    assert (other != folder, hits) == (True, "0")
    assert not list((ROOT / "hpcsep").rglob("*.nbi"))
