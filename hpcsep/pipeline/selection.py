"""Which files, scans and feeds a job takes, and why it leaves the others."""

import fnmatch
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path

from hpcsep.calibration.timeline import MIN_SCAN_SAMPLES
from hpcsep.instruments import instrument_named, known_instruments
from hpcsep.instruments.comap.runlist import parse_runlist
from hpcsep.io.exclusions import parse_exclusions
from hpcsep.job import Job
from hpcsep.job.loading import read_text
from hpcsep.model.observation import POLARISATION_STEP, Observation
from hpcsep.model.work import Work
from hpcsep.numerics.calibrators import calibrator_name
from hpcsep.pipeline.unmatched import unmatched_names
from hpcsep.store.catalogue import Entry

UNREADABLE = "unreadable file"
_MJD_ZERO = date(1858, 11, 17)


@dataclass(frozen=True)
class Omission:
    """A file, or part of one, that is not reduced."""

    file: str
    obsid: int | None
    cause: str  # in a word or two, for adding up
    reason: str
    n_units: int = 0  # 0 where that is not known
    feed_seconds: float = 0.0
    feeds: tuple[int, ...] = ()  # of a rejected file, where they are known


@dataclass
class Selection:
    """The data that a job takes, and the data that it leaves out or cannot use, each with the reason."""

    work: list[Work] = field(default_factory=list)  # in order of time
    left_out: list[Omission] = field(default_factory=list)  # by the job's choice, or as a second copy
    rejected: list[Omission] = field(default_factory=list)  # wanted, but unusable
    warnings: list[str] = field(default_factory=list)  # of settings that name nothing in the inputs

    def narrow(self, work: Work, cause: str, reason: str, narrower: Work) -> Work:
        """Record the scans and feeds that `work` has and `narrower` lacks as left out, and return `narrower`."""
        if n_units := work.n_units - narrower.n_units:
            seconds = work.feed_seconds - narrower.feed_seconds
            self.left_out.append(Omission(work.path, work.observation.obsid, cause, reason, n_units, seconds))
        return narrower


def field_name(source: str) -> str:
    """A source's name without the suffix and the spelling that vary between files."""
    return calibrator_name(source) or re.sub(r"^(co\d+|fg\d+)f$", r"\1", source.partition(",")[0].strip().lower())


def _is_source(source: str, wanted: str) -> bool:
    pattern, names = field_name(wanted).lower(), {source.lower(), field_name(source).lower()}
    return any(name == pattern or fnmatch.fnmatchcase(name, pattern) for name in names)


class _Rules:
    def __init__(self, job: Job) -> None:
        self._input = job.input
        exclude, runlist = job.input.exclude, job.input.runlist
        self._exclusions = parse_exclusions(read_text(exclude, "exclusion list"), exclude) if exclude else []
        self.runlist = parse_runlist(read_text(runlist, "runlist"), runlist) if runlist else None

    def against_obsid(self, obsid: int | None) -> tuple[str, str] | None:
        if obsid is None:
            return None
        if (limits := self._input.obsids) and not limits[0] <= obsid <= limits[1]:
            return "obsid", f"obsid {obsid} is outside input.obsids"
        if self.runlist is not None and obsid not in self.runlist:
            return "runlist", f"obsid {obsid} is not in the runlist"
        if any(not each.feeds and not each.sidebands and each.covers(obsid, 0) for each in self._exclusions):
            return "exclusion list", f"obsid {obsid} is in the exclusion list"
        return None

    def against_observation(self, observation: Observation) -> tuple[str, str] | None:
        if (wanted := self._input.sources) and not any(_is_source(observation.source, one) for one in wanted):
            return "source", f"its source {observation.source!r} is not in input.sources"
        day = _MJD_ZERO + timedelta(days=min(observation.mjd_start, 1e6))
        if (limits := self._input.dates) and not limits[0] <= day <= limits[1]:
            return "date", f"{day} is outside input.dates"
        if observation.engineering and not self._input.engineering:
            return "engineering run", "it is an engineering run; input.engineering = true takes those"
        return None

    def narrowed(self, work: Work, selection: Selection) -> Work:
        obsid, types = work.observation.obsid, self._input.scan_types
        scans = [scan for scan in work.scans if (scan.scan_type in types if types else scan.scan_type != "sky-dip")]
        others = ", ".join(sorted({scan.scan_type for scan in work.scans if scan not in scans}))
        work = selection.narrow(work, "scan type", f"{others} is not in input.scan_types", replace(work, scans=scans))
        if self.runlist is not None:
            listed = self.runlist[obsid]
            scans = [s for s in scans if any(a < s.mjd_stop - 3e-5 and s.mjd_start + 3e-5 < b for a, b in listed)]
            work = selection.narrow(work, "runlist", "some scans are not in the runlist", replace(work, scans=scans))
        wanted = set(self._input.feeds or work.feeds)
        feeds = [feed for feed in work.feeds if wanted & {feed, feed % POLARISATION_STEP}]
        work = selection.narrow(work, "feed", "some feeds are not in input.feeds", replace(work, feeds=feeds))

        everything = frozenset(range(work.observation.n_sidebands))
        near = [each for each in self._exclusions if each.first_obsid <= obsid <= each.last_obsid]
        # An exclusion of some feeds or sidebands of a scan is left to the map stage.
        named = {number for each in near if not (each.feeds or each.sidebands) for number in each.scans}
        narrower = replace(work, scans=[scan for scan in work.scans if scan.number not in named])
        work = selection.narrow(work, "exclusion list", "some scans are in the exclusion list", narrower)
        lost = {f: {s for each in near if each.covers(obsid, f) for s in each.sidebands or everything} for f in feeds}
        lost = {feed: sidebands & everything for feed, sidebands in lost.items()}
        feeds = [feed for feed in feeds if lost[feed] != everything]
        narrower = replace(work, feeds=feeds, excluded_sidebands={f: sorted(lost[f]) for f in feeds if lost[f]})
        return selection.narrow(work, "exclusion list", "some feeds are in the exclusion list", narrower)


def _same_frequencies(one: Observation, other: Observation) -> bool:
    """Tell whether two observations cover the same band. Two spectrometers on one feed may not."""
    return not (one.sideband_ghz and other.sideband_ghz) or all(
        any(abs(low - start) + abs(high - stop) < 0.2 * (high - low) for start, stop in other.sideband_ghz)
        for low, high in one.sideband_ghz
    )


def _without_copies(candidates: list[Work], selection: Selection) -> list[Work]:
    """Where files hold the same moment of the same feed, the one with the finest resolution and most data is kept."""
    by_hour: dict[int, list[Work]] = defaultdict(list)
    kept = []

    def merit(work: Work) -> tuple[int, int, bool, str]:
        resolution = work.observation.n_channels * round(work.observation.sample_rate_hz)
        return -resolution, -work.raw_bytes, work.is_archived, work.path

    for work in sorted(candidates, key=merit):
        hours = range(int(work.scans[0].mjd_start * 24), int(work.scans[-1].mjd_stop * 24) + 1)
        for other in {id(each): each for hour in hours for each in by_hour[hour]}.values():
            if other.path == work.path or not _same_frequencies(work.observation, other.observation):
                continue
            scans = [
                scan
                for scan in work.scans
                if not any(scan.mjd_start < it.mjd_stop and it.mjd_start < scan.mjd_stop for it in other.scans)
            ]
            if len(scans) < len(work.scans) and set(work.feeds) & set(other.feeds):
                feeds = [feed for feed in work.feeds if feed not in other.feeds]
                options = replace(work, scans=scans), replace(work, feeds=feeds)
                narrower = max(options, key=lambda option: option.feed_seconds)
                work = selection.narrow(work, "duplicate", f"it duplicates data in {other.path}", narrower)
        if work.n_units:
            kept.append(work)
            for hour in hours:
                by_hour[hour].append(work)
    return sorted(kept, key=lambda work: (work.observation.mjd_start, work.key))


def select(job: Job, entries: list[Entry]) -> Selection:
    """Choose the observations, scans and feeds of the catalogued raw files that the job's [input] table asks for.

    Data that two files hold are taken once. Files that are unreadable or cannot be calibrated are rejected.
    """
    rules, selection, candidates = _Rules(job), Selection(), []
    for entry, observation in ((it, each) for it in entries for each in (it.observation, *it.further)):
        obsid = observation.obsid if observation else entry.obsid
        work = observation and entry.work(observation)
        size = (work.n_units, work.feed_seconds) if work else (0, 0.0)
        if not work and any(each.is_sidecar(Path(entry.path).name) for each in known_instruments()):
            selection.left_out.append(Omission(entry.path, None, "sidecar", "it is a sidecar, which holds no scans"))
        elif against := rules.against_obsid(obsid) or (observation and rules.against_observation(observation)):
            selection.left_out.append(Omission(entry.path, obsid, *against, *size))
        elif not work:
            selection.rejected.append(Omission(entry.path, obsid, UNREADABLE, entry.failure))
        elif not work.n_units:
            lack = "no sky feed" if work.scans else f"no scan of at least {MIN_SCAN_SAMPLES} samples"
            selection.rejected.append(Omission(entry.path, obsid, "no scans", f"{entry.path} has {lack}."))
        elif (work := rules.narrowed(work, selection)).n_units:
            if fault := instrument_named(work.observation.instrument).calibration_fault(work.observation, job):
                reason = f"{entry.path} has {fault[1]}."
                lost = work.n_units, work.feed_seconds, tuple(work.feeds)
                selection.rejected.append(Omission(entry.path, obsid, fault[0], reason, *lost))
            else:
                candidates.append(work)
    selection.work = _without_copies(candidates, selection)
    selection.warnings = unmatched_names(job, entries, rules.runlist or (), _is_source)
    return selection
