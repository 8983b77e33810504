"""The gain priors that a job works under, and the digest (stamp) that ties Level 2 to them."""

from dataclasses import asdict
from pathlib import Path

from hpcsep.errors import JobError
from hpcsep.io.priors import StoredPrior, read_priors, write_priors
from hpcsep.job import Job
from hpcsep.model.provenance import digest

_COPIES = "priors"


def fits_priors(job: Job) -> bool:
    """Say whether the job fits its gain priors from its own data."""
    return job.separation.fits_gain and job.separation.prior == "fit"


def frozen_path(job: Job) -> Path:
    """Return the path where a job keeps the priors that it fitted, so that later runs use the same ones."""
    return job.output.directory / "priors.json"


def keep_copy(job: Job) -> Path | None:
    """Copy the frozen priors to a name of their own under priors/, which nothing removes.

    The result is the path of the copy, or None if the priors cannot be read.
    """
    try:
        priors = read_priors(frozen_path(job))
    except JobError:
        return None
    copy = job.output.directory / _COPIES / f"priors-{priors_stamp(job, priors)}.json"
    write_priors(copy, priors)
    return copy


def current_priors(job: Job) -> dict[int, StoredPrior]:
    """Read the job's gain priors, by feed. There are none if the job uses none, or has yet to fit them."""
    if job.separation.fits_gain and isinstance(job.separation.prior, Path):
        return read_priors(job.separation.prior)
    return read_priors(frozen_path(job)) if fits_priors(job) and frozen_path(job).exists() else {}


def priors_stamp(job: Job, priors: dict[int, StoredPrior]) -> str:
    """Return a digest of the priors for the recipe of Level 2, or "none" if the job uses none.

    A feed that joins the frozen priors later does not change it, so the rest of the season stays current.
    """
    if not job.separation.fits_gain or job.separation.prior == "none":
        return "none"
    named = job.separation.prior
    is_frozen_here = fits_priors(job) or Path(named).parent == job.output.directory / _COPIES
    return digest({feed: asdict(prior) for feed, prior in priors.items() if not (prior.added and is_frozen_here)})
