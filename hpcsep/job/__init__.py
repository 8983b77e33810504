"""The typed job file."""

from hpcsep.job.loading import load_job
from hpcsep.job.schema import Job

__all__ = ["Job", "load_job"]
