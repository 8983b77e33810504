"""The stages from raw files to maps and a report.

All ranks of the team must call each stage together, and it does only what is missing. The functions of the same names
in `hpcsep.api.stages` describe the options.
"""

import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from math import inf

from hpcsep.errors import HpcsepError, JobError, Stopped
from hpcsep.io.priors import StoredPrior
from hpcsep.job import Job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.clearing import Superseded, clearing_lines, superseded
from hpcsep.pipeline.season import Season, survey
from hpcsep.pipeline.status import current_maps, data_warnings, fit_warnings, season_status, status_lines
from hpcsep.store.damage import note_damage
from hpcsep.store.folder import sweep
from hpcsep.store.lease import Lease, leased
from hpcsep.store.priors import current_priors, fits_priors, frozen_path
from hpcsep.store.report_page import page_path, withdraw_verdict

# `reduce` and `status` check this much of Level 2 for damage, which takes about a second.
ROUTINE_CHECK_BYTES = 1e9
_EXAMPLES = 5

Reporter = Callable[[Season, Progress], object]  # Passed in, since the pipeline may not import the report.


def _check_named_files(job: Job, reads_level1: bool) -> None:
    if reads_level1 and (database := job.calibration.database) and not database.exists():
        raise JobError(f"calibration.database in {job.path} names {database}, which does not exist. Check the path.")
    if not fits_priors(job):
        current_priors(job)


@contextmanager
def _working(
    job: Job, stage: str, team: Team, progress: Progress, retry_failed: bool = False, reporter: Reporter | None = None
) -> Iterator[tuple[Season, Lease]]:
    reads_level1 = stage not in ("map", "report", "clean")
    team.on_root(lambda: _check_named_files(job, reads_level1))
    season = survey(job, team, progress, retry_failed=retry_failed, archived=not reads_level1)
    for warning in season.selection.warnings:
        progress.warn(warning)
    makes_products = team.is_root and stage in ("run", "reduce", "map")
    with _failure_on_report(season, reporter) if makes_products else nullcontext():
        team.on_root(season.require_work)
    if stage in ("run", "map"):
        from hpcsep.pipeline.mapping import check_fits

        team.on_root(lambda: check_fits(season.job, team.size))
    with (
        leased(season.job, stage, team) as lease,
        _failure_on_report(season, reporter) if makes_products else nullcontext(),
    ):
        yield season, lease


@contextmanager
def _failure_on_report(season: Season, reporter: Reporter | None) -> Iterator[None]:
    """If the work fails, leave no report of an earlier success. The reporter replaces it if the data are at fault."""
    try:
        yield
    except HpcsepError as error:
        page_tells_why = False
        if reporter and not isinstance(error, JobError | Stopped):
            with suppress(HpcsepError, OSError):
                reporter(season, Progress())
                page_tells_why = not (season.pending or any(each.n_done for each in season.ledgers.values()))
        if not page_tells_why:
            withdraw_verdict(season.job.output.directory, "The last run did not finish", str(error))
        raise


def _outdate_report(season: Season, what: str) -> None:
    reason = f"Work on {what} began after this page was written. `hpcsep report` writes it anew."
    withdraw_verdict(season.job.output.directory, "Out of date", reason)


def _parse_shard(shard: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", shard.strip())
    if not found or int(found[1]) >= int(found[2]):
        raise JobError(f"--shard {shard!r} should be INDEX/COUNT, with INDEX from 0 to COUNT - 1, as in 3/8.")
    return int(found[1]), int(found[2])


def _reduce(
    season: Season,
    lease: Lease,
    team: Team,
    progress: Progress,
    retry_failed: bool,
    verify: bool,
    shard: tuple[int, int] = (0, 1),
) -> None:
    season.verify(team, progress if verify else Progress(), inf if verify else ROUTINE_CHECK_BYTES)
    mine = {work.key for work in season.selection.work[shard[0] :: shard[1]]}
    for path, reason in season.damage.items():
        progress.warn(reason)
        note_damage(season.store.directory, path, reason)
    season.damage = {}
    season.retried = {key for key, each in season.ledgers.items() if each.failures and (retry_failed or each.transient)}
    todo = [work for work in season.reducible if work.key in mine]
    for work in todo:
        if work.key in season.retried:  # its failures would otherwise be read back from the working files
            shutil.rmtree(season.store.parts_folder(work), ignore_errors=True)
    if team.broadcast(bool(todo)):
        from hpcsep.pipeline.reduction.stage import reduce_pending

        team.on_root(lambda: _outdate_report(season, "Level 2"))
        reduce_pending(season, mine, team, progress)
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
        if season.pending and next(season.records(), None) is None:
            raise HpcsepError(
                f"{season.job.output.directory} has no Level 2 made from these inputs with these settings. "
                + " ".join([*season.level2_warnings(), "Run `hpcsep reduce` first, or `hpcsep run`."])
            )
        for warning in data_warnings(season):
            progress.warn(warning)
        if page_path(season.job.output.directory).exists() and not current_maps(season):
            _outdate_report(season, "the maps")
        return season.digest()

    summary = mapping.make_maps(season.job, season.record_sources(), team.on_root(inputs_digest), team, progress)
    if summary["unreadable"]["count"]:
        season.refresh()  # the damage that the map found now counts as pending


def _sum_up(season: Season, team: Team, progress: Progress) -> None:
    if team.is_root:
        for line in status_lines(season_status(season), _EXAMPLES):
            progress.say(line)


def run(
    job: Job,
    team: Team,
    progress: Progress,
    *,
    retry_failed: bool = False,
    verify: bool = False,
    reporter: Reporter | None = None,
) -> Season:
    """Reduce, make the maps, call `reporter` on rank 0 if there is one, and return the season."""
    with _working(job, "run", team, progress, retry_failed, reporter) as (season, lease):
        _reduce(season, lease, team, progress, retry_failed, verify)
        _map(season, team, progress)
        if reporter:
            team.on_root(lambda: reporter(season, progress))
        _sum_up(season, team, progress)
    return season


def reduce(
    job: Job, team: Team, progress: Progress, *, retry_failed: bool = False, verify: bool = False, shard: str = "0/1"
) -> Season:
    """Reduce the pending observations to Level 2, and return the season.

    With `shard` as "INDEX/COUNT", only every COUNT-th observation is taken, starting from INDEX.
    """
    share = _parse_shard(shard)
    with _working(job, "reduce", team, progress, retry_failed) as (season, lease):
        _reduce(season, lease, team, progress, retry_failed, verify, share)
        for warning in fit_warnings(season) if team.is_root else ():
            progress.warn(warning)
        _sum_up(season, team, progress)
    return season


def make_maps(job: Job, team: Team, progress: Progress) -> Season:
    """Make the maps from the Level 2 that exists, and return the season. The raw files may be gone."""
    with _working(job, "map", team, progress) as (season, _):
        _map(season, team, progress)
        _sum_up(season, team, progress)
    return season


def report(job: Job, team: Team, progress: Progress, reporter: Reporter) -> Season:
    """Call `reporter` on rank 0 to write the report, and return the season. There must be some Level 2."""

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


def clean(job: Job, team: Team, progress: Progress, agrees: Callable[[], bool]) -> int:
    """List the Level 2 that the job's own supersedes, remove it if rank 0 `agrees`, and return the bytes freed."""

    def remove(sets: list[Superseded]) -> int:
        if not sets:
            progress.say("There is nothing to remove. Level 2 goes only once this job has finished all of its units.")
            return 0
        progress.say("This will remove:")
        for line in clearing_lines(sets):
            progress.say(f"  {line}")
        if not agrees():
            progress.say("Nothing was removed.")
            return 0
        for each in sets:
            each.remove()
        n_bytes = sum(each.files.n_bytes for each in sets)
        progress.say(f"Freed {n_bytes / 1e6:,.1f} MB.")
        return n_bytes

    with _working(job, "clean", team, progress) as (season, _):
        season.verify(team, progress, inf)  # no copy goes until the one that replaces it is known to be sound
        return team.on_root(lambda: remove(superseded(season)))


def priors(job: Job, team: Team, progress: Progress, *, refit: bool = False) -> dict[int, StoredPrior]:
    """Show and return the job's gain priors by feed, after fitting and freezing them if the job asks for that."""
    if fits_priors(job):
        from hpcsep.pipeline.reduction.stage import fit_priors

        with _working(job, "priors", team, progress) as (season, _):
            fit_priors(season, team, progress, refit=refit)
    found = team.on_root(lambda: current_priors(job))
    if not found and fits_priors(job):
        progress.say("No feed has usable gain information, so there are no priors. `hpcsep inspect` a file to see why.")
        return found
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
