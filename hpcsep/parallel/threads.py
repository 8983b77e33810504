"""Each rank's share of the cores, so that numerical libraries do not start a thread per core in every rank."""

import os

from hpcsep.parallel.environment import first_number

_POOLS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def allocated_threads() -> int:
    """Return the threads that this rank may use: Slurm's CPUs per task, else OMP_NUM_THREADS, else one."""
    threads = first_number("SLURM_CPUS_PER_TASK") or first_number("OMP_NUM_THREADS") or 1
    # mpiexec may start several ranks on what Slurm gave to one task.
    neighbours = first_number("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
    if neighbours and (on_node := first_number("SLURM_CPUS_ON_NODE")):
        return max(min(threads, on_node // neighbours), 1)
    return threads


def limit_threads() -> None:
    """Size the thread pools. Call this before NumPy is imported, which is when they start."""
    os.environ.update(dict.fromkeys(_POOLS, str(allocated_threads())))
