"""What the report's charts and the plot of a scan have in common."""

import re
from typing import Any

from hpcsep.model.observation import POLARISATION_STEP

BLUE, ORANGE, GREY, RED, INK = "#2563a8", "#d9822b", "#8a94a0", "#c0392b", "#1d2733"
SIDEBAND_COLOURS = (BLUE, ORANGE, "#2a9d78", "#8e5ba6")

CHART_STYLE: Any = {
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9ecf0",
    "xtick.color": "#55606d",
    "ytick.color": "#55606d",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "svg.fonttype": "none",
    "svg.hashsalt": "hpcsep",
    "text.parse_math": False,
}


def feed_colour(feed: int) -> Any:
    """The strong colours come first, since small jobs take the low feeds. A second polarisation is paler."""
    from matplotlib import colormaps

    polarisation, horn = divmod(feed, POLARISATION_STEP)
    return colormaps["tab20"]((2 * (horn - 1 + 5 * (polarisation // 2)) + ((horn > 10) + polarisation) % 2) % 20)


def _short(value: float, _: object) -> str:
    return f"{value:g}" if 1e-3 <= value < 1e5 else re.sub(r"(\.0)?e\+?(-?)0?", r"e\2", f"{value:.1e}")


def plain_log_axis(axis: Any) -> None:
    """Labels such as 0.01 and 1e-5: typeset powers take longer than all the rest of a chart."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    steps = (1, 1.5, 2, 3, 5, 7) if high < 12 * low else (1, 2, 5) if high < 150 * low else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=9))
    axis.set_major_formatter(ticker.FuncFormatter(_short))
    axis.set_minor_locator(ticker.NullLocator())
