"""Numbers, times and tables as people read them, in the terminal and in the report."""

import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta

_MISSING = "–"


def number(value: float | None, digits: int = 3) -> str:
    """The value with at least `digits` significant digits, or a dash if it is None or not finite.

    An `int` is a count, and gets no decimals. Only a very small value gets an exponent.
    """
    if value is None or not math.isfinite(value):
        return _MISSING
    if value == 0 or isinstance(value, int):
        return f"{int(value):,}".replace("-", "−")
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    return (f"{value:,.{decimals}f}" if decimals < 7 else f"{value:.{digits - 1}e}").replace("-", "−")


def percent(share: float | None) -> str:
    """A share of 1 as a percentage, or a dash if it is None or not finite."""
    if share is None or not math.isfinite(share):
        return _MISSING
    return "<0.01%" if 0 < abs(share) < 1e-4 else f"{number(100 * share, 2 + (abs(share) >= 0.1))}%"


def probability(value: float | None) -> str:
    """A test's probability to two digits, or a dash if it is None. No test is trusted below 1e-12."""
    return _MISSING if value is None else f"{value:.2g}" if value > 1e-12 else "under 1e-12"


def counted(number: int, noun: str) -> str:
    """The number with its noun, as in "1 scan" or "1,200 scans"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def duration(seconds: float) -> str:
    """A length of time in seconds, minutes or hours, whichever suits it."""
    unit, length = ("h", 3600) if seconds >= 7200 else ("min", 60) if seconds >= 120 else ("s", 1)
    return f"{seconds / length:.{2 if seconds < 1 else 1}f} {unit}"


def size(n_bytes: float) -> str:
    """A number of bytes to three digits, in decimal units from B to PB."""
    rounded = float(f"{n_bytes:.3g}")
    power = min(int(math.log10(max(rounded, 1)) // 3), 5)
    return f"{rounded / 1000**power:g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def utc(mjd: float) -> datetime:
    """The time of a modified Julian date. A date from a damaged file is limited to what the calendar can hold."""
    return datetime(1858, 11, 17, tzinfo=UTC) + timedelta(days=min(max(mjd, 0.0), 1e6))


def moment(mjd: float) -> str:
    """A modified Julian date as UTC, to the minute."""
    return f"{utc(mjd):%Y-%m-%d %H:%M}"


def utc_text(mjd: float) -> str:
    """A modified Julian date as UTC, to the second."""
    return f"{utc(mjd):%Y-%m-%d %H:%M:%S}"


def ranges(numbers: Iterable[int]) -> str:
    """The numbers in order, with runs shortened, as in "1-3, 7"."""
    runs: list[list[int]] = []
    for each in sorted(set(numbers)):
        if runs and each == runs[-1][-1] + 1:
            runs[-1].append(each)
        else:
            runs.append([each])
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)


def aligned(rows: Iterable[Sequence[object]], n_left: int = 0) -> list[str]:
    """One line for each row of a table. The first `n_left` columns are set to the left, and the others to the right."""
    cells = [[str(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([*map(str.ljust, row[:n_left], widths), *map(str.rjust, row[n_left:], widths[n_left:])])
        for row in cells
    ]
