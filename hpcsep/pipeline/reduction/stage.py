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
    """Collective."""
    worker = Worker(season.job, season.store, {}, Usage(team))
    present = [work for work in season.selection.work if not work.is_archived]
    freeze_priors(worker, present if refit else season.reducible, team, progress, refit=refit)


def reduce_pending(season: Season, mine: set[str], team: Team, progress: Progress) -> None:
    """Collective. Reduce the pending observations whose keys are in rank 0's `mine`."""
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
