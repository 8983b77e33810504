"""7. The error budget of Tsys, and the stability of its spikes."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.studies.paper.bench import Bench, first_scan
from hpcsep.studies.seasons import Stability, database_readers, level2_readers, measure_stability
from hpcsep.studies.stability import draw_stability, stability_rows
from hpcsep.studies.table import Findings, Row

_PAPERS_BUDGET = {"thermometer": "0.07%", "vane noise": "0.04%", "sky noise": "negligible", "gain drift": ""}


@dataclass(frozen=True)
class Budget:
    """The fractional errors of one calibration's Tsys: those that Level 2 stores, and the true ones."""

    stored: dict[str, float]
    scatter: float  # of Tsys about the truth, from channel to channel
    offset: float  # the same, for the whole band


def trials(bench: Bench) -> int:
    """Return the number of trials. The first is the hourly series, and the others are single calibrations."""
    return 1 + bench.size(8, 2)


def _hours(bench: Bench) -> int:
    return bench.size(48, 4)


def measure(bench: Bench, trial: int) -> Stability | Budget:
    """Measure the spikes' stability over hourly calibrations in trial 0, and the errors of Tsys in the others."""
    if not trial:
        return _hourly_series(bench)
    with bench.observed(seed=700 + trial, scan_seconds=bench.size(120, 30)) as field:
        scan = first_scan(field.reduce("out", {"separation.prior": "none"}))
        error = (scan.tsys_k[0] / field.simulated.truth.feed(1).tsys_k(1) - 1)[
            :, scan.channel_flags[0].max(axis=0) == 0
        ]
    return Budget(scan.record.units[0].tsys_errors, float(error.std(axis=1).mean()), float(abs(error.mean())))


def _hourly_series(bench: Bench) -> Stability:
    times = [datetime(2021, 1, 10) + timedelta(hours=hour) for hour in range(_hours(bench))]
    near_the_pole = {"center_deg": (0, 87), "start_times": times, "observations": len(times)}
    small = {"scan_seconds": 25, "sample_rate_hz": 10, "channels": bench.size(1024, 256)}
    with bench.observed(seed=700, database=None, tsys_drift=1, **near_the_pole, **small) as field:
        job = field.reduce("out", {"separation.prior": "none"})
        return measure_stability(level2_readers(job, Team(), Progress()), Team())


def conclude(bench: Bench, results: list) -> Findings:
    """Tabulate the errors and the stability, also for the real calibrations if there is a database, and draw them."""
    hourly, budgets = results[0], results[1:]
    rows = [
        Row.mean(
            origin.replace(" ", "_"), f"Stored error: {origin}", paper, [each.stored[origin] for each in budgets], "%"
        )
        for origin, paper in _PAPERS_BUDGET.items()
    ]
    rows += [
        Row.mean("scatter", "True error, from channel to channel", "0.04%", [each.scatter for each in budgets], "%"),
        Row.mean("offset", "True error, common to all channels", "about 0.1%", [each.offset for each in budgets], "%"),
        *stability_rows(hourly.changes, label="Simulated, hourly: "),
    ]
    figures = ["7-stability.png"]
    draw_stability(bench.directory / figures[0], hourly.shown, hourly.feed, hourly.changes)
    setup = (
        f"Errors: {len(budgets)} calibrations by `reduce`, on {bench.channels} channels. Stability: {_hours(bench)} "
        "hourly calibrations of the simulator's own Tsys, whose spikes are made to wander by 0.4 MHz and 2%; these "
        "rows try the measure, and say nothing of the instrument."
    )
    if bench.database and len((real := measure_stability(database_readers(bench.database), Team())).changes) > 1:
        rows += stability_rows(real.changes, "real_", "Real: ")
        figures.append("7-stability-real.png")
        draw_stability(bench.directory / figures[1], real.shown, real.feed, real.changes)
        days = np.median([change.hours for change in real.changes]) / 24
        setup += f" Real: {len(real.changes)} pairs of a feed's calibrations, typically {days:.3g} days apart."
    return Findings("7. Tsys", setup, rows, figures)
