"""Which stages to queue, and on what."""

from hpcsep.cluster.allocation import STAGES, Allocation, is_stated, stated_allocation
from hpcsep.cluster.plan import make_plan
from hpcsep.errors import JobError
from hpcsep.job import Job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.discovery import find_files
from hpcsep.pipeline.season import Season, survey
from hpcsep.store.priors import fits_priors


def _planned(season: Season, stages: list[str], progress: Progress) -> dict[str, Allocation]:
    plan = make_plan(season)
    if plan.refusal and "map" in stages:
        raise JobError(plan.refusal)
    for warning in plan.warnings():
        progress.warn(warning)
    return plan.allocations


def stage_allocations(
    job: Job, stages: list[str], team: Team, progress: Progress, *, dry_run: bool = False
) -> dict[str, Allocation]:
    """Collective. The files are looked at unless [slurm] states every size."""
    if not stages or set(stages) - set(STAGES):
        raise JobError(f"--stages {','.join(stages)!r} should list some of {', '.join(STAGES)}.")
    wanted = [stage for stage in STAGES if stage in stages and (stage != "priors" or fits_priors(job))]
    if not wanted:
        raise JobError(f'{job.path} fits no priors. They need separation.model = "joint" and separation.prior = "fit".')
    if is_stated(job.slurm):
        allocations = stated_allocation(job.slurm)
    elif dry_run and not team.on_root(lambda: bool(find_files(job.input.level1, job.output.directory)[0])):
        progress.warn("input.level1 matches no file, so the sizes that [slurm] leaves open are only placeholders.")
        allocations = stated_allocation(job.slurm)
    else:
        season = survey(job, team, progress, save=not dry_run, archived="reduce" not in wanted)
        allocations = team.on_root(lambda: _planned(season, wanted, progress))
    return {stage: allocations[stage] for stage in wanted}
