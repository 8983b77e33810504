"""The stages. All ranks of the team call each together; it does only what is missing, and returns the season."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.priors import StoredPrior
from hpcsep.job import Job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.season import Season, survey
from hpcsep.pipeline.status import season_status, status_lines
from hpcsep.pipeline.tidying import sweep
from hpcsep.store.lease import Lease, leased
from hpcsep.store.priors import current_priors, fits_priors, frozen_path

_EXAMPLES = 5

Reporter = Callable[[Season, Progress], object]  # called on rank 0; the report lies above the pipeline


def _check_named_files(job: Job) -> None:
    if (database := job.calibration.database) and not database.exists():
        raise JobError(f"calibration.database in {job.path} names {database}, which does not exist. Check the path.")
    if not fits_priors(job):
        current_priors(job)


@contextmanager
def _working(
    job: Job, stage: str, team: Team, progress: Progress, retry_failed: bool = False
) -> Iterator[tuple[Season, Lease]]:
    team.on_root(lambda: _check_named_files(job))
    season = survey(job, team, progress, retry_failed=retry_failed, archived=stage in ("map", "report"))
    team.on_root(season.require_work)
    if stage in ("run", "map"):
        from hpcsep.pipeline.mapping import check_fits

        team.on_root(lambda: check_fits(season.job, team.size))
    with leased(season.job, stage, team) as lease:
        yield season, lease


def _parse_shard(shard: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", shard.strip())
    if not found or int(found[1]) >= int(found[2]):
        raise JobError(f"--shard {shard!r} should be INDEX/COUNT, with INDEX from 0 to COUNT - 1, as in 3/8.")
    return int(found[1]), int(found[2])


def _reduce(
    season: Season, lease: Lease, team: Team, progress: Progress, retry_failed: bool, shard: tuple[int, int] = (0, 1)
) -> None:
    mine = season.selection.work[shard[0] :: shard[1]]
    for work in mine:
        ledger = season.ledgers.get(work.key)
        if ledger and ledger.failures and (retry_failed or ledger.transient) and Path(work.path).exists():
            season.store.reopen(work, season.ledgers.pop(work.key))
    if team.broadcast(any(work.key not in season.ledgers for work in mine)):
        from hpcsep.pipeline.reduction.stage import reduce_pending

        reduce_pending(season, {work.key for work in mine}, team, progress)
        season.refresh()
    else:
        progress.say("Level 2 is up to date.")
    if team.is_root and not season.pending and lease.alone:
        sweep(season.job.output.directory)
    team.on_root(lambda: _require_usable_data(season))


def _require_usable_data(season: Season) -> None:
    if not season.pending and not any(ledger.n_done for ledger in season.ledgers.values()):
        lines = "\n".join(status_lines(season_status(season), _EXAMPLES))
        raise HpcsepError(f"There are no usable data for {season.job.path}.\n{lines}")


def _map(season: Season, team: Team, progress: Progress) -> None:
    from hpcsep.pipeline import mapping

    def inputs_digest() -> str:
        _require_usable_data(season)
        if pending := season.pending:
            if next(season.records(), None) is None:
                raise HpcsepError(
                    f"{season.job.output.directory} has no Level 2 made from these inputs with these settings. "
                    "Run `hpcsep reduce` first, or `hpcsep run`."
                )
            progress.warn(f"{len(pending)} observations are not fully reduced; the map has only the finished scans.")
        if orphans := season.orphans():
            progress.warn(
                "Observations that were reduced here but are no longer in input.level1 are not in the map: "
                f"{len(orphans)}, from obsid {orphans[0]}. input.keep_archived = true keeps them."
            )
        return season.digest()

    mapping.make_maps(season.job, season.records, team.on_root(inputs_digest), team, progress)


def _sum_up(season: Season, team: Team, progress: Progress) -> None:
    if team.is_root:
        for line in status_lines(season_status(season), _EXAMPLES):
            progress.say(line)


def run(
    job: Job, team: Team, progress: Progress, *, retry_failed: bool = False, reporter: Reporter | None = None
) -> Season:
    with _working(job, "run", team, progress, retry_failed) as (season, lease):
        _reduce(season, lease, team, progress, retry_failed)
        _map(season, team, progress)
        if reporter:
            team.on_root(lambda: reporter(season, progress))
        _sum_up(season, team, progress)
    return season


def reduce(job: Job, team: Team, progress: Progress, *, retry_failed: bool = False, shard: str = "0/1") -> Season:
    share = _parse_shard(shard)
    with _working(job, "reduce", team, progress, retry_failed) as (season, lease):
        _reduce(season, lease, team, progress, retry_failed, share)
        _sum_up(season, team, progress)
    return season


def make_maps(job: Job, team: Team, progress: Progress) -> Season:
    with _working(job, "map", team, progress) as (season, _):
        _map(season, team, progress)
        _sum_up(season, team, progress)
    return season


def report(job: Job, team: Team, progress: Progress, reporter: Reporter) -> Season:
    def require_level2() -> None:
        if next(season.records(), None) is None:
            raise HpcsepError(
                f"There is nothing to report: {job.output.directory} has no Level 2 made from these inputs with "
                "these settings. Run `hpcsep reduce` first, or `hpcsep run`."
            )

    with _working(job, "report", team, progress) as (season, _):
        team.on_root(require_level2)
        team.on_root(lambda: reporter(season, progress))
        _sum_up(season, team, progress)
    return season


def priors(job: Job, team: Team, progress: Progress, *, refit: bool = False) -> dict[int, StoredPrior]:
    """Fit and freeze the priors if the job asks for fitted ones, and show those that it works under."""
    if fits_priors(job):
        from hpcsep.pipeline.reduction.stage import fit_priors

        with _working(job, "priors", team, progress) as (season, _):
            fit_priors(season, team, progress, refit=refit)
    found = team.on_root(lambda: current_priors(job))
    if not found and fits_priors(job):
        raise HpcsepError(f"No feed of {job.path} has usable gain information. `hpcsep inspect` a file to see why.")
    if not found:
        progress.say('This job uses no priors. They need separation.model = "joint" and separation.prior = "fit".')
        return found
    progress.say("feed  power at 1 Hz  slope  not shared  rate (Hz)  scans")
    for feed, prior in sorted(found.items()):
        own = f"{prior.own[0] / (prior.own[0] + prior.shared[0] or 1):.1%}" if prior.own and prior.shared else "-"
        power, slope = prior.total
        progress.say(
            f"{feed:4d}  {power:13.3e}  {slope:5.2f}  {own:>10}  {prior.sample_rate_hz:9.3f}  {prior.scans:5d}"
        )
    progress.say(f"Priors: {frozen_path(job) if fits_priors(job) else job.separation.prior}")
    return found
