"""Gathering what the page shows, and filling in its template."""

import time
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.colors import to_hex

from hpcsep.errors import DataError
from hpcsep.io.atomic import whole_file, write_text
from hpcsep.io.priors import StoredPrior
from hpcsep.job import Job
from hpcsep.model import formatting
from hpcsep.model.provenance import versions
from hpcsep.parallel.progress import Progress
from hpcsep.pipeline.hour_balance import STEPS, hour_balance
from hpcsep.pipeline.season import Season
from hpcsep.report import charts, meanings, results, text
from hpcsep.report.feeds import feed_figures, tsys_error_budget
from hpcsep.report.losses import LossList
from hpcsep.report.spectra import SampledSpectra, sample_spectra
from hpcsep.report.style import feed_colour
from hpcsep.report.tally import Tally
from hpcsep.report.verdict import judge
from hpcsep.store.priors import current_priors
from hpcsep.store.usage import peak_memory_bytes, read_usage

_STALE = "The maps in this folder were made from other data or settings, and are not shown. Run `hpcsep map`."
_STAGE_ORDER = ("reduce", "map")
_MOST_LISTED = 200
_MOST_SPECTRA = 6


def write_page(
    path: Path, season: Season, summary: dict[str, Any] | None, maps_are_current: bool, stamp: str, progress: Progress
) -> None:
    """Write the page to `path`, with losses.csv and job.toml beside it.

    `summary` is that of the maps on disk, or None. They are shown only if `maps_are_current`. `stamp` goes into the
    page's head, to tell later whether the page is current.
    """
    started, job = time.perf_counter(), season.job
    directory, priors = job.output.directory, current_priors(job)
    troubles = [_STALE] if summary and not maps_are_current else []
    summary = summary if maps_are_current else None
    has_cuts = any(cause.startswith("cut") for cause in summary["hours"]["lost"]) if summary else False
    tally = _count(path.with_name("losses.csv"), season, has_cuts, progress)
    balance = hour_balance(season, summary)
    spectra = sample_spectra([directory / name for name in tally.level2])
    views = _views(directory, summary, troubles) if summary else {}
    for trouble in troubles:
        progress.warn(trouble)
    measured = results.read_results(directory, summary)
    pictures = _reduction_charts(tally, spectra, priors) | (_map_charts(job, summary) if summary else {})
    pictures |= _result_charts(measured)
    usage = read_usage(directory)
    usage = {stage: usage[stage] for stage in (*_STAGE_ORDER, *usage) if stage in usage}
    usage["report"] = {"wall_seconds": time.perf_counter() - started, "peak_memory_bytes": peak_memory_bytes()}
    page = _template().render(
        stamp=stamp,
        written=datetime.now(UTC),
        job=job,
        job_lines=text.as_toml(job.resolved(), _MOST_LISTED),
        selection=season.selection,
        tally=tally,
        balance=balance,
        hours=balance.to_json(),
        verdict=judge(season, tally, balance, summary, troubles + measured.warnings, measured.failed_tests),
        results=measured,
        summary=summary,
        views=views,
        spectra=spectra,
        charts=pictures,
        feeds=feed_figures(tally, priors),
        has_priors=bool(priors),
        tsys_errors=tsys_error_budget(tally),
        usage=usage,
        versions=versions(),
    )
    if (copy := path.with_name("job.toml")).resolve() != job.path.resolve():  # The user may be running that very copy.
        write_text(copy, "\n".join([*text.as_toml(job.resolved()), ""]))
    write_text(path, page)


def _count(losses_path: Path, season: Season, has_cuts: bool, progress: Progress) -> Tally:
    with (
        whole_file(losses_path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream,
        progress.counting("Reporting on observations", len(season.selection.work)) as advance,
    ):
        tally = Tally(season, LossList(stream), has_cuts)
        tally.count(advance)
    return tally


def _views(directory: Path, summary: dict[str, Any], troubles: list[str]) -> dict[str, Any]:
    from hpcsep.report.sky_views import map_view, null_view

    views: dict[str, Any] = {}
    try:
        views["maps"] = map_view(directory / summary["map"])
        views["nulls"] = null_view(directory, summary, views["maps"].frame)
    except DataError as error:
        troubles.append(str(error))
    return views


def _reduction_charts(tally: Tally, spectra: SampledSpectra | None, priors: dict[int, StoredPrior]) -> dict[str, str]:
    wanted: list[tuple[Any, Any]] = [(charts.priors, priors)] if priors else []
    if tally.samples:
        wanted.append((charts.tsys_in_time, tally.samples))
    if any(any(unit.gain_information) for samples in tally.samples.values() for _, unit in samples):
        wanted.append((charts.gain_information, tally.samples))
    if any(tally.iterations.keys()):
        wanted.append((charts.gain_iterations, tally.iterations))
    if spectra:
        wanted.append((charts.tsys_spectrum, spectra))
        wanted += [(charts.tsys_change, spectra)] * bool(spectra.tsys_change)
        wanted += [(charts.noise_spectra, spectra)] * bool(np.isfinite(spectra.noise_after).any())
    return {draw.__name__: charts.picture(draw, data) for draw, data in wanted}


def _map_charts(job: Job, summary: dict[str, Any]) -> dict[str, str]:
    wanted: list[tuple[Any, ...]] = [(charts.depth_by_plane, summary["planes"])]
    if history := summary["solver"]["history"]:
        wanted.append((charts.destriper_history, history, job.destriper.tolerance))
    if any(summary["noise_power"]["power_k2_arcmin2"]):
        wanted.append((charts.noise_power, summary["noise_power"]))
    if tests := {name: test for name, test in summary["splits"].items() if test["chi2"] is not None}:
        wanted.append((charts.null_chi2, summary["planes"]["frequency_ghz"], tests))
    return {draw.__name__: charts.picture(draw, *data) for draw, *data in wanted}


def _result_charts(measured: results.Measured) -> dict[str, str]:
    pictures = {"power_spectrum": charts.picture(charts.power_spectrum, measured.spectrum)} if measured.spectrum else {}
    for number, table in enumerate(measured.photometry.values(), 1):
        if len(table.meta["frequency_ghz"]) > 1:
            rows = results.brightest_first(table)[:_MOST_SPECTRA]
            rows = [row for row in rows if np.isfinite(table["fit_flux"][row]).any()]
            pictures[f"fluxes-{number}"] = charts.picture(charts.source_fluxes, table, rows)
    return pictures


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hpcsep.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    formats = ("number", "percent", "probability", "duration", "size", "moment", "counted", "ranges")
    environment.filters |= {name: getattr(formatting, name) for name in formats} | {"clipped": text.clipped}
    environment.globals |= {"STEPS": STEPS, "MEANINGS": meanings.COLUMNS}
    helpers = (meanings.explain_causes, results.rows, results.middle_band, results.brightest_first)
    environment.globals |= {each.__name__: each for each in helpers}
    environment.globals["feed_colour"] = lambda feed: to_hex(feed_colour(feed))
    return environment.get_template("page.html")
