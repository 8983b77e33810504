"""Run under mpiexec with JOB STAGE: the best times of the stage, and of all ranks copying and computing at once."""

import json
import shutil
import sys

from benchmarks.timing import best_of, seconds
from hpcsep.parallel import threads

threads.limit_threads()

import numpy as np  # noqa: E402

from hpcsep.job import load_job  # noqa: E402
from hpcsep.parallel import launch  # noqa: E402
from hpcsep.parallel.progress import Progress  # noqa: E402
from hpcsep.pipeline import stages  # noqa: E402

team, job = launch.join(), load_job(sys.argv[1])
source, target = np.ones((2, 1 << 25))


def together(function, removed=None):
    if removed and team.is_root:
        shutil.rmtree(removed, ignore_errors=True)
    team.barrier()
    return seconds(lambda: (function(), team.barrier()))


stage, product = {"reduce": (stages.reduce, ""), "map": (stages.make_maps, "maps")}[sys.argv[2]]
best = best_of(
    6 if sys.argv[2] == "reduce" else 3,
    lambda: together(lambda: stage(job, team, Progress()), job.output.directory / product),
    lambda: together(lambda: [np.copyto(target, source) for _ in range(8)]),
    lambda: together(lambda: [np.fft.rfft(source[:8192]).size for _ in range(8000)]),
)
if team.is_root:
    print(json.dumps(best))
