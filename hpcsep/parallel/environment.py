"""What the launcher tells a process about itself, known without starting MPI."""

import os


def first_number(*names: str) -> int | None:
    """Return the value of the first of these environment variables that holds a whole number, or None."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)


def launched_tasks() -> int:
    """Return how many copies of this program were started.

    The innermost launcher is asked first, because mpiexec may itself start its ranks through srun.
    """
    if "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3))):
        # `srun -n 4 --pty bash` hands its count down to whatever is typed into that one shell.
        return first_number("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS") or 1
    return first_number("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS") or 1


def launcher_rank() -> int:
    """Return the rank that mpiexec or srun gave this process, or 0 if neither started it."""
    return first_number("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID") or 0
