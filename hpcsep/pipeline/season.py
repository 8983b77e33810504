"""A job's inputs and the state of their reduction, as rank 0 sees them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hpcsep.errors import DataError, HpcsepError, JobError
from hpcsep.instruments import fitted_job
from hpcsep.job import Job
from hpcsep.model.provenance import digest
from hpcsep.model.records import ScanRecord
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.discovery import find_files
from hpcsep.pipeline.selection import Omission, Selection, Work, select
from hpcsep.store.catalogue import Catalogue
from hpcsep.store.folder import Ledger, Store
from hpcsep.store.migrations import current_record
from hpcsep.store.priors import current_priors, priors_stamp

_EXAMPLES = 5


@dataclass
class Season:
    """On the other ranks it has only the job, in which the defaults follow the data, and the store."""

    job: Job
    selection: Selection
    store: Store
    ledgers: dict[str, Ledger]  # of the finished observations, by key

    def refresh(self) -> None:
        """Look at the priors and the products again."""
        if self.selection.work:
            self.store = self.store.with_priors(priors_stamp(self.job, current_priors(self.job)))
        found = ((work.key, self.store.ledger(work)) for work in self.selection.work)
        self.ledgers = {key: ledger for key, ledger in found if ledger}

    def leave_out_unfinished(self, paths: set[str]) -> None:
        """For files that are gone, and so can no longer be reduced."""
        reason = "its Level 1 is gone from the inputs, and it has no Level 2 made with these settings"
        lost = [work for work in self.pending if work.path in paths]
        self.selection.work = [w for w in self.selection.work if w.key in self.ledgers or w.path not in paths]
        self.selection.left_out += [
            Omission(w.path, w.observation.obsid, "archived", reason, w.n_units, w.feed_seconds) for w in lost
        ]

    @property
    def pending(self) -> list[Work]:
        return [work for work in self.selection.work if work.key not in self.ledgers]

    def records_of(self, work: Work) -> Iterator[ScanRecord]:
        """The records of an observation's finished scans."""
        if work.key in self.ledgers:
            yield from map(current_record, self.store.records(work))
            return
        for name in sorted(self.store.level2_bytes(work)):
            from hpcsep.io.level2 import open_scan

            with suppress(DataError, KeyError, ValueError), open_scan(self.store.level2_folder(work) / name) as file:
                yield current_record(file.record)

    def records(self) -> Iterator[ScanRecord]:
        """Every finished scan, in order of time and one at a time: a season's records do not fit in memory."""
        for work in self.selection.work:
            yield from self.records_of(work)

    def digest(self) -> str:
        """Changes whenever the set of current Level-2 files does."""
        sizes = [self.ledgers[w.key].level2_bytes if w.key in self.ledgers else None for w in self.selection.work]
        partial = [self.store.level2_bytes(work) for work in self.pending]
        return digest([[work.key for work in self.selection.work], sizes, partial])

    def orphans(self) -> list[int]:
        """The obsids that have Level 2 here, and no Level-1 file among the inputs any more."""
        selection = self.selection
        known = {work.observation.obsid for work in selection.work}
        known |= {each.obsid for each in selection.left_out + selection.rejected if each.obsid is not None}
        return sorted(self.store.obsids() - known)

    def require_work(self) -> None:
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
    return fitted_job(job, [work.observation for work in selected])


def survey(
    job: Job, team: Team, progress: Progress, *, save: bool = True, retry_failed: bool = False, archived: bool = False
) -> Season:
    """Collective. `save` keeps the metadata for next time; with `archived`, Level 1 need not be there any more."""
    catalogue, season = Catalogue(job.output.directory), Season(job, Selection(), Store.of(job), {})
    paths, unmatched = find_files(job.input.level1, job.output.directory) if team.is_root else ([], [])
    entries = catalogue.entries(paths, team, progress, save=save, retry_failed=retry_failed)

    def choose() -> Job:
        gone = []
        if job.input.keep_archived or (archived and not entries):
            present = {entry.obsid for entry in entries}
            gone = [entry for entry in catalogue.remembered() if entry.obsid not in present]
        known = entries + gone
        if not known:
            raise _unmatched(job, unmatched)
        season.selection = select(job, known)
        season.selection.left_out += [Omission(str(p), None, "no match", "it matches no file") for p in unmatched]
        season.job = _fitted(job, season.selection.work)
        season.store = Store.of(season.job)
        season.refresh()
        if job.input.keep_archived:
            season.leave_out_unfinished({entry.path for entry in gone})
        return season.job

    season.job = team.on_root(choose)
    season.store = season.store if team.is_root else Store.of(season.job)
    return season
