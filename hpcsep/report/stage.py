"""Writing the report, unless the one on disk shows the same things."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from hpcsep.io.map_summary import read_summary
from hpcsep.io.stamps import identity
from hpcsep.job import Job
from hpcsep.model.provenance import digest, versions
from hpcsep.parallel.progress import Progress
from hpcsep.pipeline.season import Season
from hpcsep.pipeline.status import current_maps
from hpcsep.report.results import result_paths
from hpcsep.store.priors import current_priors
from hpcsep.store.report_page import page_path
from hpcsep.store.usage import read_usage

_STAMPED_BYTES = 512  # The page's head holds its stamp.
_BESIDE = ("losses.csv", "job.toml")


def report_path(job: Job) -> Path:
    """Where the job's report is written."""
    return page_path(job.output.directory)


def write_report(season: Season, progress: Progress) -> Path:
    """Write the report of a season unless it is current, and return the page's path. Only rank 0 calls this."""
    path, summary = report_path(season.job), read_summary(season.job.output.directory)
    maps_are_current = current_maps(season) is not None
    stamp = _stamp(season, summary, maps_are_current)
    if not _is_current(path, stamp):
        from hpcsep.report.page import write_page

        write_page(path, season, summary, maps_are_current, stamp, progress)
    progress.say(f"Report: {path}")
    return path


def _stamp(season: Season, summary: dict[str, Any] | None, maps_are_current: bool) -> str:
    job, selection = season.job, season.selection
    files = [identity(job.output.directory / entry["path"]) for entry in summary["files"]] if summary else []
    shown = {
        "job": [str(job.path), job.resolved(), versions()],
        "inputs": [season.digest(), [work.path for work in selection.work]],
        "omissions": [vars(each) for each in (*selection.rejected, *selection.left_out)],
        "warnings": [selection.warnings, season.level2_warnings()],
        "failures": [ledger.failures for ledger in season.ledgers.values()],
        "priors": {feed: asdict(prior) for feed, prior in current_priors(job).items()},
        "maps": [summary, files, maps_are_current],
        "results": {str(path): identity(path) for path in result_paths(job.output.directory)},
        "usage": read_usage(job.output.directory),
    }
    return digest(shown, 24)


def _is_current(path: Path, stamp: str) -> bool:
    try:
        page = path.read_bytes()
    except OSError:
        return False
    is_whole = page.rstrip().endswith(b"</html>") and all(path.with_name(name).exists() for name in _BESIDE)
    return is_whole and stamp.encode() in page[:_STAMPED_BYTES]
