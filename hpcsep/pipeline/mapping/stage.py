"""The map stage's entry point: whether anything is to do, and which ranks do it."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import hpcsep
from hpcsep.analysis.corrections import Corrections
from hpcsep.errors import HpcsepError, JobError, Stopped
from hpcsep.io.corrections import read_with_doubts
from hpcsep.io.stamps import content_stamp
from hpcsep.job import Job
from hpcsep.model.provenance import digest
from hpcsep.numerics.jit import start_numba
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline.mapping import adjusting, budget
from hpcsep.pipeline.mapping.gathering import Gathered, Records, gather
from hpcsep.pipeline.mapping.hours import OUTLIERS
from hpcsep.pipeline.mapping.memory import MemoryPlan, within_budget
from hpcsep.pipeline.mapping.null_tests import passing_line
from hpcsep.pipeline.mapping.selection import MappedUnits, select_from
from hpcsep.pipeline.mapping.timing import choose_timing, describe_timing
from hpcsep.pipeline.mapping.unit_table import selection_files, wanted_columns
from hpcsep.store.maps import clear_state, current_summary
from hpcsep.store.usage import Usage


def make_maps(
    job: Job, scans: Records | Sequence[Records], inputs_digest: str, team: Team, progress: Progress
) -> dict[str, Any]:
    """Write the job's maps unless they are current. All ranks must call this together.

    Parameters
    ----------
    scans
        A function that yields the scans' records, which counts on rank 0 only. Given a list of them, such as one for
        each observation, the ranks share the reading.
    inputs_digest
        Any text that changes whenever the set of Level-2 files does.
    team, progress
        The ranks that share the work, and where its progress and warnings are shown.

    Returns
    -------
    dict
        The content of `maps/summary.json`, on every rank.
    """
    usage, directory = Usage(team), job.output.directory
    corrections, doubts = team.on_root(lambda: _corrections(job))
    key = _digest(job, inputs_digest, corrections)
    if summary := team.on_root(lambda: current_summary(directory, key)):
        progress.say(f"The maps in {directory / 'maps'} are up to date.")
        return _finish(job, summary, team, progress)

    team.on_root(lambda: budget.check_fits(job, team.size))
    team.on_root(lambda: adjusting.check_settings(job))
    with usage.step("select"):
        gathered = gather([scans] if callable(scans) else scans, wanted_columns(job), team)
        selection, memory = team.on_root(partial(_select, job, gathered, team.size))
        del gathered
        if not team.is_root:  # They are idle while rank 0 fits the lag, and would otherwise keep it waiting later.
            start_numba()
        corrections, timing = team.on_root(lambda: choose_timing(job, selection, corrections))
    by_planes = memory.n_lanes == 1 and budget.shares_planes(job, team.size, int(selection.unit_samples.sum()))
    if memory.scratch:
        progress.say(f"The data exceed the memory budget, so each rank takes them in {memory.n_lanes} shares.")
    outcome: dict[str, Any] | HpcsepError = {}
    # Ranks that would get no work would only slow every sum, so they wait.
    if workers := team.first(job.bands.count if by_planes else selection.n_scans):
        from hpcsep.pipeline.mapping.run import Run

        def work(lane: Team) -> dict[str, Any]:
            is_first = lane.rank % memory.n_lanes == 0  # lanes take turns, so the time that one sees is the rank's
            its_usage, units = usage if is_first else Usage(lane), replace(selection, hours=deepcopy(selection.hours))
            try:
                return Run(job, key, units, corrections, lane, by_planes, its_usage).make(
                    progress if is_first else Progress(), timing, doubts
                )
            finally:
                usage.io_bytes += 0 if is_first else its_usage.io_bytes

        try:
            outcome = within_budget(job, memory, workers, work)
        except (Stopped, JobError) as error:  # which all workers raise together
            outcome = error
    outcome = team.broadcast(outcome)
    if isinstance(outcome, HpcsepError):
        raise outcome
    usage.save(directory, "map")
    return _finish(job, outcome, team, progress)


def _select(job: Job, gathered: Gathered | None, n_ranks: int) -> tuple[MappedUnits, MemoryPlan]:
    """The units to map, and how a rank's memory is to hold its share of them."""
    assert gathered
    selection = select_from(job, gathered.table.for_job(job), gathered.hours)
    n_pixels = None if job.map.size_deg else round((60 * (selection.field.spread_deg + 2) / job.map.pixel_arcmin) ** 2)
    n_samples = int(selection.unit_samples.sum())
    return selection, budget.forecast(job, n_ranks, n_samples, n_pixels=n_pixels, sampling=gathered.sampling).memory


def maps_digest(job: Job, inputs_digest: str) -> str:
    """Return the `digest` that the summary has if the maps are current for this job and these inputs."""
    return _digest(job, inputs_digest, _corrections(job)[0])


def _corrections(job: Job) -> tuple[Corrections, list[str]]:
    entries, doubts = read_with_doubts(job.map.corrections) if job.map.corrections else ([], [])
    return Corrections(entries), doubts


def _digest(job: Job, inputs_digest: str, corrections: Corrections) -> str:
    """Digest all that the maps depend on, which leaves out the settings for memory, ranks and checkpoints."""
    unimportant = {"map": {"memory_gb", "scratch", "corrections"}, "destriper": {"checkpoint_seconds", "share"}}
    tables = {"science", "instrument", "bands", "cuts", "map", "destriper"}
    settings = job.model_dump(mode="json", include=tables, exclude=unimportant)
    settings["rest_ghz"] = job.lines.rest_ghz or job.spectrum.rest_ghz
    settings["cuts"] |= selection_files(job)
    settings["splits_by_feed"] = job.splits_by_feed
    if job.map.anchor.file:
        settings["map"]["anchor"]["file"] = content_stamp(job.map.anchor.file, "map.anchor.file")
    return digest([hpcsep.__version__, inputs_digest, settings, [vars(entry) for entry in corrections.entries]])


def _finish(job: Job, summary: dict[str, Any], team: Team, progress: Progress) -> dict[str, Any]:
    if team.is_root:
        clear_state(job.output.directory)
    hours = summary["hours"]
    for warning in summary["warnings"]:
        progress.warn(warning)
    if summary.get("timing", {}).get("applied"):
        progress.say(describe_timing(summary["timing"]))
    for name, test in summary["splits"].items():
        if test.get("passed"):
            progress.say(passing_line(name, test))
    for cause, lost in hours["lost"].items():
        if cause.startswith("cut") or cause == OUTLIERS:
            progress.say(f"Left out of the map: {lost['hours']:.3g} feed-hours ({cause}).")
    progress.say(f"{job.output.directory / summary['map']}: {1e3 * summary['depth_k']:.3g} mK per pixel.")
    return summary
