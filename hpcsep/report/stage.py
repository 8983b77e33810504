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
from hpcsep.store.priors import current_priors
from hpcsep.store.usage import read_usage

_STAMPED_BYTES = 512  # the page's head holds its stamp


def report_path(job: Job) -> Path:
    return job.output.directory / "report" / "index.html"


def write_report(season: Season, progress: Progress) -> Path:
    """Not collective: give it rank 0's season."""
    from hpcsep.pipeline.mapping import maps_digest

    path, summary = report_path(season.job), read_summary(season.job.output.directory)
    maps_are_current = bool(summary and summary["digest"] == maps_digest(season.job, season.digest()))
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
        "failures": [ledger.failures for ledger in season.ledgers.values()],
        "priors": {feed: asdict(prior) for feed, prior in current_priors(job).items()},
        "maps": [summary, files, maps_are_current],
        "usage": read_usage(job.output.directory),
    }
    return digest(shown, 24)


def _is_current(path: Path, stamp: str) -> bool:
    try:
        page = path.read_bytes()
    except OSError:
        return False
    is_whole = page.rstrip().endswith(b"</html>") and path.with_name("losses.csv").exists()
    return is_whole and stamp.encode() in page[:_STAMPED_BYTES]
