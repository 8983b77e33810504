"""Run under mpiexec: the best times of both stages, start-up apart, and of every rank copying memory at once."""

import json
import shutil
import sys

from benchmarks.timing import best_of, seconds
from hpcsep.parallel import threads

threads.limit_threads()

import numpy as np  # noqa: E402

from hpcsep.job import load_job  # noqa: E402
from hpcsep.parallel import launch  # noqa: E402
from hpcsep.pipeline import stages  # noqa: E402
from hpcsep.pipeline.progress import Progress  # noqa: E402

team, job = launch.join(), load_job(sys.argv[1])
source, target = np.ones((2, 1 << 25))


def together(function, removed=None):
    if removed and team.is_root:
        shutil.rmtree(removed, ignore_errors=True)
    team.barrier()
    return seconds(lambda: (function(), team.barrier()))


best = best_of(
    6,
    lambda: together(lambda: stages.reduce(job, team, Progress()), job.output.directory),
    lambda: together(lambda: stages.make_maps(job, team, Progress())),
    lambda: together(lambda: [np.copyto(target, source) for _ in range(8)]),
)
if team.is_root:
    print(json.dumps(dict(zip(("reduce", "map", "copy"), best, strict=True))))
