"""The faults that are reported as a message instead of a traceback. Each names its file, cause and remedy."""


class HpcsepError(Exception):
    """A fault that ends the job, and the base class of all of hpcsep's own errors."""

    exit_status = 1


class JobError(HpcsepError):
    """A wrong job file or call, or a job that cannot fit."""

    exit_status = 2


class DataError(HpcsepError):
    """Data that cannot be used. The pipeline records the reason and goes on without them."""


class TransientError(DataError):
    """Data that could not be read just now, such as a locked file. The next run tries them again."""


class Stopped(HpcsepError):
    """The job was asked to stop and has saved its state."""
