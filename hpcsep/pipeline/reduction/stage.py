"""Running the reduction of whatever is pending."""

from hpcsep.parallel.progress import Progress
from hpcsep.parallel.queue import deal
from hpcsep.parallel.team import Team
from hpcsep.pipeline.reduction.prior_fitting import freeze_priors
from hpcsep.pipeline.reduction.schedule import Schedule
from hpcsep.pipeline.reduction.worker import Worker
from hpcsep.pipeline.season import Season
from hpcsep.store.priors import current_priors, fits_priors, priors_stamp
from hpcsep.store.usage import Usage


def fit_priors(season: Season, team: Team, progress: Progress, *, refit: bool) -> None:
    """Fit and store the gain priors that are missing, or with `refit` all of them, and make no Level 2.

    All ranks must call this together.
    """
    worker = Worker(season.job, season.store, {}, Usage(team))
    present = [work for work in season.selection.work if not work.is_archived]
    freeze_priors(worker, present if refit else season.reducible, team, progress, refit=refit)


def reduce_pending(season: Season, mine: set[str], team: Team, progress: Progress) -> None:
    """Reduce the observations that still lack Level 2, after fitting any gain priors that are missing.

    All ranks must call this together.

    Parameters
    ----------
    season
        The job, with its observations and the state of its output folder.
    mine
        The keys of the observations that this run is to reduce. Only rank 0's set counts.
    team, progress
        The ranks that share the work, and where its progress is shown.
    """
    job, usage = season.job, Usage(team)
    worker = Worker(job, season.store, {}, usage)
    if fits_priors(job):
        freeze_priors(worker, season.reducible, team, progress, refit=False)
    worker.priors = team.on_root(lambda: current_priors(job))
    worker.store = season.store.with_priors(priors_stamp(job, worker.priors))
    if worker.store != season.store:
        season.refresh()
    pending = [work for work in season.reducible if work.key in mine]
    with progress.counting("Reducing units", sum(work.n_units for work in pending)) as advance:
        schedule = Schedule(worker.store, advance)
        deal(team, schedule.first_tasks(pending, team.size), worker.carry_out, schedule.follow_ups)
    usage.save(job.output.directory, "reduce")
