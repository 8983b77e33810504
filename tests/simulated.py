"""Tiny simulations for tests. `hpcsep simulate --settings` lists what can be changed."""

from pathlib import Path

from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import simulating
from hpcsep.simulation.settings import check_settings

TINY = {"observations": 1, "scans": 2, "scan_seconds": 40, "feeds": [1, 2], "channels": 64, "throw_deg": 0.3}


def simulate(directory, **settings):
    """Write a simulation in this process. The result has `job`, `level1`, `directory` and `truth`."""
    return simulating.simulate(Path(directory), check_settings(TINY | settings), Team(), Progress())
