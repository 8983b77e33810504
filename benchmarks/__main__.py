"""Every speed and memory target, side by side in one run: `make bench`."""

import argparse
import tempfile
from pathlib import Path

from hpcsep.parallel import threads

PARTS = ("reduce", "map", "destripe", "full-size")


def table(rows):
    lines = ["| Work | Beside | Ours | Theirs | Ratio | Target |", "|---|---|---|---|---|---|"]
    for work, beside, ours, theirs, target, unit in rows:
        ratio, limit = (f"1/{1 / x:,.0f}" if 0 < x < 0.1 else f"{x:.2f}" for x in (ours / theirs, target))
        verdict = "" if ours / theirs <= target else ", **missed**"
        lines.append(f"| {work} | {beside} | {ours:.3g} {unit} | {theirs:.3g} {unit} | {ratio} | {limit}{verdict} |")
    return "\n".join(lines)


def plot(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 0.3 * len(rows) + 0.9), layout="constrained")
    axes, shares = figure.subplots(), [row.ours / row.theirs / row.target for row in rows]
    colours = ["#2a6f97" if share <= 1 else "#c1440e" for share in shares]
    axes.barh([row.work.replace("`", "") for row in rows], shares, color=colours, height=0.6)
    axes.axvline(1, color="black", linewidth=1)
    axes.invert_yaxis()
    axes.set_xlabel("measured ratio over its target (shorter is better)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--plot", type=Path, help="where to save a picture of the ratios")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"{', '.join(unknown)} is not one of {', '.join(PARTS)}")
    threads.limit_threads()
    from benchmarks import destriper, mapping, reduction

    rows, parts = [], arguments.parts or PARTS
    with tempfile.TemporaryDirectory() as scratch:
        if "reduce" in parts:
            rows += reduction.rows(Path(scratch))
        if "map" in parts:
            rows += mapping.rows(Path(scratch))
        if "destripe" in parts:
            rows += destriper.rows()
        if "full-size" in parts:
            rows += reduction.full_size_rows(Path(scratch))
    print(table(rows))
    if arguments.plot:
        plot(rows, arguments.plot)


main()
