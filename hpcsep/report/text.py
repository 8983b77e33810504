"""Numbers and users' text as the page prints them."""

import json
import math
from typing import Any

from hpcsep.report.style import utc

_MOST_LISTED = 40


def clipped(text: object, most: int = 400) -> str:
    """Printable, and of bounded length. The template escapes it."""
    text = str(text)
    text = text if len(text) <= most else f"{text[: most // 2]} … {text[-most // 2 :]}"
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def number(value: float | None, digits: int = 3) -> str:
    """At least `digits` significant ones, and an exponent only for the very small."""
    if value is None or not math.isfinite(value):
        return "–"
    if value == 0:
        return "0"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    return (f"{value:,.{decimals}f}" if decimals < 7 else f"{value:.{digits - 1}e}").replace("-", "−")


def percent(share: float | None) -> str:
    if share is None or not math.isfinite(share):
        return "–"
    return "<0.01%" if 0 < abs(share) < 1e-4 else f"{number(100 * share, 2 + (abs(share) >= 0.1))}%"


def duration(seconds: float) -> str:
    unit, length = ("h", 3600) if seconds >= 7200 else ("min", 60) if seconds >= 120 else ("s", 1)
    return f"{seconds / length:.{2 if seconds < 1 else 1}f} {unit}"


def size(n_bytes: float) -> str:
    power = min(int(math.log10(max(n_bytes, 1)) // 3), 5)
    return f"{n_bytes / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def moment(mjd: float) -> str:
    return f"{utc(mjd):%Y-%m-%d %H:%M}"


def as_toml(tables: dict[str, Any]) -> list[str]:
    """The lines of a resolved job. Keys that are not set are comments, and very long lists are cut short."""
    lines = []
    for key, value in sorted(tables.items(), key=lambda item: isinstance(item[1], dict)):
        if isinstance(value, dict):
            lines += ["", f"[{key}]", *as_toml(value)]
        elif value is None:
            lines.append(f"# {key} is not set")
        else:
            more = len(value) - _MOST_LISTED if isinstance(value, list) else 0
            shown = json.dumps(value[:_MOST_LISTED] if more > 0 else value, ensure_ascii=False)
            lines.append(f"{key} = {shown}" + f"  # and {more:,} more" * (more > 0))
    return lines
