"""Each rank's share of the cores, so that numerical libraries do not start a thread per core in every rank."""

import os

_POOLS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def allocated_threads() -> int:
    """Slurm's CPUs per task; failing that OMP_NUM_THREADS; failing that one."""
    counts = (os.environ.get(name, "") for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"))
    return next((int(count) for count in counts if count.isdigit() and int(count) > 0), 1)


def limit_threads() -> None:
    """Size the thread pools. Call this before NumPy is imported, which is when they start."""
    os.environ.update(dict.fromkeys(_POOLS, str(allocated_threads())))
