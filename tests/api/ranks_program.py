"""Runs a job on two ranks, with a fault on one of them at each stage in turn, and then without. Prints JSON."""

import json
import sys
from unittest import mock

import numpy as np
from mpi4py import MPI

import hpcsep
from tests.instruments.dish import Dish

comm, outcomes = MPI.COMM_WORLD, []


def attempt(rank, target, **overrides):
    fault = mock.patch(target, side_effect=ZeroDivisionError("planted"))
    if comm.rank == rank:
        fault.start()
    try:
        hpcsep.run(sys.argv[1], comm, instrument=Dish, overrides=overrides, progress=False)
    except Exception as error:
        outcomes.append(type(error).__name__)
    mock.patch.stopall()


attempt(None, "hpcsep.run", colour="red")
attempt(0, "hpcsep.pipeline.season.select")
attempt(1, "hpcsep.parallel.queue._work_elsewhere")
attempt(0, "hpcsep.parallel.queue._Board.take")
attempt(1, "hpcsep.pipeline.mapping.run.Run.make")
result = hpcsep.run(sys.argv[1], comm, instrument=Dish, progress=False)
found = comm.gather([outcomes, float(np.nanmax(result.map.map)), len(list(result.scans()))])
if comm.rank == 0:
    print(json.dumps(found))
