"""The plot of a scaling test."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from hpcsep.report.figures import BLUE, GREY, ORANGE, RED, TEAL, figure

_STAGES = {"reduce": BLUE, "map": RED}
_SHARES = {"compute": ("compute_seconds", TEAL), "I/O": ("io_seconds", ORANGE), "waiting": ("wait_seconds", GREY)}

Rows = list[dict[str, Any]]


def _column(rows: Rows, name: str) -> np.ndarray:
    return np.array([row[name] for row in rows])


def _draw_curves(time: Axes, efficiency: Axes, rows: Rows, stage: str) -> None:
    nodes, seconds, achieved = (_column(rows, name) for name in ("nodes", "wall_seconds", "efficiency"))
    time.loglog(nodes, seconds, "o-", color=_STAGES[stage], label=stage)
    time.loglog(nodes, seconds * achieved, ":", color=_STAGES[stage], label=f"{stage}, ideal")
    efficiency.semilogx(nodes, achieved, "o-", color=_STAGES[stage])
    for axes in (time, efficiency):
        axes.set_xticks(nodes, map(str, nodes))
        axes.set_xticks([], minor=True)
        axes.set_xlabel("Nodes")


def _draw_shares(axes: Axes, rows: Rows) -> None:
    labels, below = [str(row["nodes"]) for row in rows], np.zeros(len(rows))
    total = sum(_column(rows, name) for name, _ in _SHARES.values())
    for label, (name, colour) in _SHARES.items():
        axes.bar(labels, _column(rows, name) / total, bottom=below, color=colour, label=label)
        below += _column(rows, name) / total
    axes.set(xlabel="Nodes", ylim=(0, 1), title=f"Shares of {rows[0]['stage']}'s time")
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def draw_scaling(path: Path, rows: Rows) -> None:
    """A row of panels for each test: time, efficiency, and where each stage's time went."""
    with figure(path, 2, 4, (13, 6.4)) as panels:
        for kind, (time, efficiency, *shares) in zip(("strong", "weak"), panels.reshape(2, 4), strict=True):
            for stage, axes in zip(_STAGES, shares, strict=True):
                chosen = [row for row in rows if (row["kind"], row["stage"]) == (kind, stage)]
                _draw_curves(time, efficiency, chosen, stage)
                _draw_shares(axes, chosen)
            time.set(title=f"{kind.capitalize()} scaling", ylabel="Wall time [s]")
            time.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
            time.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
            efficiency.axhline(1, color=GREY, linestyle=":")
            efficiency.set(title="Efficiency", ylim=(0, 1.1 * max(_column(rows, "efficiency"))))
            efficiency.yaxis.set_major_formatter(PercentFormatter(1))
        handles = panels[0].get_legend_handles_labels()[0] + panels[2].get_legend_handles_labels()[0]
        panels[0].figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
        panels[0].figure.suptitle(f"Ranks per node: {rows[0]['ranks'] // rows[0]['nodes']}")
