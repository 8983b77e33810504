"""hpcsep with too much to do: until the job has been requeued, no task ends before Slurm's warning has come."""

import os
import time

from hpcsep.__main__ import main
from hpcsep.parallel import stop

stop.listen()

from hpcsep.pipeline.reduction.worker import Worker  # noqa: E402

carry_out = Worker.carry_out


def dawdle(worker, task):
    result = carry_out(worker, task)
    while "SLURM_RESTART_COUNT" not in os.environ and not stop.requested():
        time.sleep(0.1)
    return result


Worker.carry_out = dawdle
main()
