import os
import time
from pathlib import Path

import pytest

from hpcsep.parallel.environment import launched_tasks
from hpcsep.parallel.threads import allocated_threads
from tests.support import run_python

pytestmark = pytest.mark.slow

PROGRAMS = Path(__file__).with_name("programs.py")


@pytest.fixture
def launcher(monkeypatch):
    """Sets these variables, and no others that a launcher sets."""

    def set_only(variables):
        for name in list(os.environ):
            if name.startswith(("SLURM_", "PMI", "OMPI_", "OMP_", "MPI_")):
                monkeypatch.delenv(name)
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return set_only


@pytest.mark.parametrize(
    ("program", "argument", "status"),
    [
        ("fail", "0,-", 2),
        ("fail", "-,0,0", 2),
        ("fail", "0,0", 2),
        ("fail", "1.7,0", 2),  # rank 0 fails just after rank 1 has given up waiting for it
        ("fail_in_queue", "task", 1),
        ("fail_in_queue", "follow-up", 2),
    ],
)
def test_an_error_ends_all_ranks_within_seconds_and_is_printed_once(program, argument, status):
    done = run_python(PROGRAMS, program, argument, ranks=max(len(argument.split(",")), 2), status=status)
    assert time.time() - float(done.stdout.split()[0]) < 8
    assert done.stderr.count("hpcsep: ") == 1
    assert "the cause" in done.stderr
    assert ("Traceback" in done.stderr) == (argument == "task")


@pytest.mark.parametrize("variables", [{"SLURM_STEP_NUM_TASKS": 4}, {"OMPI_COMM_WORLD_SIZE": 2, "PMIX_RANK": 0}])
def test_a_launcher_that_does_not_suit_the_library_is_refused(launcher, variables):
    launcher(variables)
    done = run_python(PROGRAMS, "describe", status=2)
    assert "nothing was written" in done.stderr
    assert "srun --mpi=pmi2" in done.stderr


@pytest.mark.parametrize(
    ("variables", "terminal", "tasks"),
    [
        ({}, False, 1),
        ({"SLURM_NTASKS": 8}, False, 1),  # a serial command in a batch script
        ({"SLURM_STEP_NUM_TASKS": 8}, False, 8),
        ({"SLURM_STEP_NUM_TASKS": 4, "PMI_SIZE": 1}, False, 1),  # mpiexec -n 1, whose helpers srun started
        ({"SLURM_STEP_NUM_TASKS": 8, "PMI_SIZE": 8, "SLURM_PTY_PORT": 1}, True, 1),  # typed into srun --pty bash
        ({"SLURM_STEP_NUM_TASKS": 8, "SLURM_PTY_PORT": 1}, False, 8),  # srun, typed into the same
    ],
)
def test_the_count_of_tasks_is_the_innermost_launchers(launcher, monkeypatch, variables, terminal, tasks):
    launcher(variables)
    monkeypatch.setattr(os, "isatty", lambda _: terminal)
    assert launched_tasks() == tasks


@pytest.mark.parametrize(
    ("variables", "threads"),
    [
        ({}, 1),
        ({"OMP_NUM_THREADS": 3}, 3),
        ({"OMP_NUM_THREADS": "many"}, 1),
        ({"SLURM_CPUS_PER_TASK": 4, "OMP_NUM_THREADS": 64, "SLURM_CPUS_ON_NODE": 8}, 4),
        ({"SLURM_CPUS_PER_TASK": 8, "SLURM_CPUS_ON_NODE": 8, "MPI_LOCALNRANKS": 4}, 2),
    ],
)
def test_threads_match_the_allocation(launcher, variables, threads):
    launcher(variables)
    assert allocated_threads() == threads
