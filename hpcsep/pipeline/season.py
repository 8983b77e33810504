"""A job's inputs and the state of their reduction, as rank 0 sees them."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate
from pathlib import Path

from hpcsep.errors import HpcsepError, JobError
from hpcsep.instruments import fitted_job
from hpcsep.job import Job
from hpcsep.job.beam import check_reach
from hpcsep.model.provenance import digest
from hpcsep.model.records import ScanRecord
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.queue import deal
from hpcsep.parallel.team import Team
from hpcsep.pipeline.discovery import find_files
from hpcsep.pipeline.selection import Omission, Selection, Work, select
from hpcsep.store.catalogue import Catalogue, Entry
from hpcsep.store.damage import find_damage, noted_damage
from hpcsep.store.folder import Store
from hpcsep.store.ledger import Ledger
from hpcsep.store.priors import current_priors, priors_stamp
from hpcsep.store.reductions import Reduction, choose_reduction, scan_number

_EXAMPLES = 5
_OPENING_BYTES = 1_000_000  # Checking a smaller file takes as long as reading this much.


@dataclass
class Season:
    """The observations that a job selects, and how far each has been reduced. `survey` makes it.

    Only rank 0 has all of it. The other ranks have just `store` and `job`, whose defaults have been fitted to the data.
    A ledger is the summary that is written when an observation's reduction finishes.
    """

    job: Job
    selection: Selection
    store: Store
    ledgers: dict[str, Ledger]  # of the finished observations, by key
    reductions: dict[str, Reduction] = field(default_factory=dict)  # the Level 2 in use, by observation key
    damage: dict[str, str] = field(default_factory=dict)  # faults found in Level 2, by path in the output folder
    retried: set[str] = field(default_factory=set)  # keys whose failed units are to be tried again

    def refresh(self) -> None:
        """Read the state of the priors and of Level 2 from the disk again."""
        if not self.selection.work:
            return
        self.store = self.store.with_priors(priors_stamp(self.job, current_priors(self.job)))
        damaged = noted_damage(self.store.directory) | self.damage
        self.reductions = {
            work.key: choose_reduction(self.store, work, self.job.pca.enabled, damaged) for work in self.selection.work
        }
        self.ledgers = {}
        for key, each in self.reductions.items():
            if each.files.ledger and not (each.damaged or each.shortfalls):
                self.ledgers[key] = each.summary()
            elif each.work.is_archived:  # nothing more can be done for it, so it is finished if no unit is missing
                ledger = each.summary()
                self.ledgers |= {key: ledger} if ledger.n_done + len(ledger.failures) == each.work.n_units else {}

    def verify(self, team: Team, progress: Progress, most_bytes: float) -> None:
        """Read Level-2 files whole to find damage, up to `most_bytes` of them. All ranks must call this together.

        Files whose time differs from the ledger's come first. The map stage checks whatever it reads in any case.
        """
        files = [
            (status.st_mtime_ns == times_ns.get(name), f"level2/{key}/{name}", status.st_size)
            for key, each in self.reductions.items()
            for times_ns in [each.files.ledger.level2_times_ns if each.files.ledger else {}]
            for name, status in each.files.listing.items()
            if name not in each.damaged
        ]
        files.sort()
        totals = accumulate(max(n_bytes, _OPENING_BYTES) for _, _, n_bytes in files)
        paths = [path for (_, path, _), total in zip(files, totals, strict=True) if total <= most_bytes]
        if not team.broadcast(bool(paths)):
            return
        with progress.counting("Checking Level-2 files", len(paths)) as advance:

            def keep(path: str, fault: str) -> None:
                self.damage |= {path: fault} if fault else {}
                advance(1)

            deal(team, paths, lambda path: find_damage(self.job.output.directory / path), keep)
        if self.damage:
            self.refresh()

    def leave_out_unreduced(self) -> None:
        """Drop from the selection the observations that have neither Level 2 nor a raw file any more."""
        reason = "its Level 1 is gone from the inputs, and it has no Level 2 made with these settings"
        lost = {w.key: w for w in self.pending if w.is_archived and not self.reductions[w.key].files.listing}
        self.selection.work = [work for work in self.selection.work if work.key not in lost]
        self.reductions = {key: each for key, each in self.reductions.items() if key not in lost}
        self.selection.left_out += [
            Omission(w.path, w.observation.obsid, "archived", reason, w.n_units, w.feed_seconds) for w in lost.values()
        ]

    @property
    def pending(self) -> list[Work]:
        """The selected observations whose reduction is not finished."""
        return [work for work in self.selection.work if work.key not in self.ledgers]

    @property
    def reducible(self) -> list[Work]:
        """What `reduce` has to do, each with the scans whose present Level 2 is damaged or is to be tried again."""
        found = []
        for work in self.selection.work:
            if not work.is_archived and (work.key not in self.ledgers or work.key in self.retried):
                redo = {scan_number(name) for name in self.reductions[work.key].damaged}
                failures = self.ledgers[work.key].failures if work.key in self.ledgers else []
                found.append(replace(work, redo=tuple(sorted(redo | {scan for scan, _, _ in failures}))))
        return found

    def summary_of(self, work: Work) -> Ledger:
        """Return the ledger that sums up an observation's finished scans."""
        return self.ledgers.get(work.key) or self.reductions[work.key].summary()

    def records_of(self, work: Work) -> Iterator[ScanRecord]:
        """The records of an observation's finished scans."""
        return self.reductions[work.key].records()

    def records(self) -> Iterator[ScanRecord]:
        """Every finished scan, in order of time and one at a time: a season's records do not fit in memory."""
        for work in self.selection.work:
            yield from self.records_of(work)

    def record_sources(self) -> list[Callable[[], Iterator[ScanRecord]]]:
        """For each observation in order of time, a function that any rank can call to read its records."""
        return [self.reductions[work.key].records for work in self.selection.work]

    def digest(self) -> str:
        """Return a hash that changes whenever the Level 2 in use does."""
        return digest(
            [
                [work.key, self.summary_of(work).level2_bytes, work.feeds, sorted(work.excluded_sidebands.items())]
                for work in self.selection.work
            ]
        )

    def orphans(self) -> list[int]:
        """The obsids that have Level 2 here, and no Level-1 file among the inputs any more."""
        selection = self.selection
        named = {each.obsid for each in selection.left_out + selection.rejected}
        unselected = self.store.keys() - {work.key for work in selection.work}
        return sorted({obsid for key in unselected if (obsid := int(key.partition("-")[0])) not in named})

    def level2_warnings(self) -> list[str]:
        """Return warnings about Level 2 that is damaged, that is used although outdated, or that is not in use."""
        chosen, found = self.reductions.values(), []
        if damaged := [reason for each in chosen for reason in each.damaged.values()]:
            lost = any(each.damaged and each.work.is_archived for each in chosen)
            remedy = "Bring back the raw files, and `hpcsep run` makes" if lost else "`hpcsep run` makes"
            found.append(f"Damaged Level-2 files are left out: {len(damaged)}. {damaged[0]} {remedy} them again.")
        for why, count in Counter(why for each in chosen for why in each.shortfalls).items():
            found.append(
                f"The Level 2 in use of {count} observations {why}. Reducing their raw files again mends that."
            )
        if orphans := self.orphans():
            found.append(
                "Observations that were reduced here but are no longer in input.level1 are not in the map: "
                f"{len(orphans)}, from obsid {orphans[0]}. input.keep_archived = true keeps them."
            )
        keys = self.store.keys()
        unused = {int(key.partition("-")[0]) for key in keys - self.reductions.keys()}
        omitted = [each for each in self.selection.left_out + self.selection.rejected if each.obsid in unused]
        for cause, count in Counter(each.cause for each in omitted).items():
            example = describe(next(each for each in omitted if each.cause == cause))
            found.append(f"{count} observations that have Level 2 here are not in the map, such as {example}")
        if narrowed := sum(not each.is_whole_set and not each.damaged for each in chosen):
            found.append(f"The selection leaves some reduced feeds or scans of {narrowed} observations out of the map.")
        if stale := sum(key in keys and not each.files.listing for key, each in self.reductions.items()):
            found.append(
                f"The Level 2 of {stale} observations is of other settings, priors or data, and is not in the map."
            )
        return found

    def require_work(self) -> None:
        """Raise an error that lists what was left out or rejected, if no observation is selected."""
        selection = self.selection
        if selection.work:
            return
        omissions = selection.rejected or selection.left_out
        lines = "".join(f"\n  {describe(each)}" for each in omissions[:_EXAMPLES])
        lines += f"\n  and {len(omissions) - _EXAMPLES} more" * (len(omissions) > _EXAMPLES)
        if selection.rejected:
            raise HpcsepError(f"There are no usable data for {self.job.path}:{lines}")
        raise JobError(f"The selection in {self.job.path} matches no data. Widen its [input] table. Left out:{lines}")


def describe(omission: Omission) -> str:
    """Return the reason for an omission, with the file's name in front unless the reason has it already."""
    return omission.reason if omission.file in omission.reason else f"{omission.file}: {omission.reason}"


def _unmatched(job: Job, patterns: list[Path]) -> JobError:
    return JobError(
        f"input.level1 in {job.path} matches no Level-1 file: {', '.join(map(str, patterns))}. "
        "Paths are relative to the job file. Folders are searched for *.hd5, and for other raw files by their content."
    )


def _fitted(job: Job, selected: list[Work]) -> Job:
    """The job with the defaults that suit the selected data."""
    examples = {work.observation.telescope: work.path for work in selected}
    if len(examples) > 1:
        named = "; ".join(f"{telescope}, as in {path}" for telescope, path in examples.items())
        raise JobError(f"{job.path} selects data of several telescopes ({named}). Give each a job of its own.")
    if selected and not (selected[0].observation.beam_arcmin or "beam_arcmin" in job.instrument.model_fields_set):
        raise JobError(f"{selected[0].path} does not tell the beam's size. Set instrument.beam_arcmin in {job.path}.")
    job = fitted_job(job, [work.observation for work in selected])
    if selected:
        check_reach(job.instrument.beam_arcmin, *job.bands.range_ghz, job.path)
    return job


def _with_archived(present: list[Entry], gone: list[Entry], reduced: set[str]) -> list[Entry]:
    """A reduced file that can no longer be read, such as a link into an offline archive, counts as gone."""
    unreadable = {entry.path for entry in present if entry.failure}
    gone = [entry for entry in gone if entry.path not in unreadable or entry.keys & reduced]
    replaced = unreadable & {entry.path for entry in gone}
    return [entry for entry in present if entry.path not in replaced] + gone


def survey(
    job: Job, team: Team, progress: Progress, *, save: bool = True, retry_failed: bool = False, archived: bool = False
) -> Season:
    """Find a job's raw files, select among them, and see what Level 2 they have. Nothing is reduced.

    All ranks must call this together.

    Parameters
    ----------
    save : bool
        Keep the metadata of the raw files in the output directory, so that they need not be read again.
    retry_failed : bool
        Try again to read the files that could not be read before.
    archived : bool
        If no raw file can be read, use the metadata kept from earlier runs.

    Returns
    -------
    Season
        Complete on rank 0 only. On every rank, its `job` has the defaults that follow the data.
    """
    catalogue, season = Catalogue(job.output.directory), Season(job, Selection(), Store.of(job), {})
    paths, unmatched = find_files(job.input.level1, job.output.directory) if team.is_root else ([], [])
    entries = catalogue.entries(paths, team, progress, save=save, retry_failed=retry_failed)

    def choose() -> Job:
        known = entries
        if job.input.keep_archived or (archived and not any(entry.observation for entry in entries)):
            known = _with_archived(entries, catalogue.archived(entries), season.store.keys())
        if not known:
            raise _unmatched(job, unmatched)
        season.selection = select(job, known)
        season.selection.left_out += [Omission(str(p), None, "no match", "it matches no file") for p in unmatched]
        season.job = _fitted(job, season.selection.work)
        season.store = Store.of(season.job)
        season.refresh()
        if job.input.keep_archived:
            season.leave_out_unreduced()
        return season.job

    season.job = team.on_root(choose)
    season.store = season.store if team.is_root else Store.of(season.job)
    return season
