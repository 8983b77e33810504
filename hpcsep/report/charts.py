"""The report's charts. Each draws on the axes that it is given; `picture` turns one into an image."""

import base64
import io
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hpcsep.io.priors import StoredPrior
from hpcsep.io.tables import Results
from hpcsep.model.formatting import utc
from hpcsep.report.spectra import SampledSpectra
from hpcsep.report.style import BLUE, CHART_STYLE, GREY, ORANGE, RED, SIDEBAND_COLOURS, feed_colour, plain_log_axis
from hpcsep.report.tally import Sample
from hpcsep.report.text import clipped

_SIZE_INCHES = (5.6, 3.1)
_MOST_IN_A_ROW, _MOST_IN_LEGEND = 5, 40
_FEWEST_IN_A_LINE = 16  # Fewer channels get markers, without which a single one would not show.
_MOST_VECTOR_POINTS = 6000  # More are drawn as an image, which bounds a chart's size.


def picture(draw: Callable[..., None], *data: Any) -> str:
    """Call `draw(axes, *data)`, and return the chart as an SVG data URI."""
    stream = io.BytesIO()
    with mpl.rc_context(CHART_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The browser draws the text, with fonts of its own.
        figure = Figure(_SIZE_INCHES)
        axes = figure.add_axes((0.13, 0.16, 0.845, 0.745))
        draw(axes, *data)
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                plain_log_axis(axis)
        _add_legend(figure, axes)
        if sum(np.size(line.get_xdata()) for line in axes.lines) > _MOST_VECTOR_POINTS:
            for line in axes.lines:
                line.set_rasterized(True)
        figure.savefig(stream, format="svg", dpi=170, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()


def _add_legend(figure: Figure, axes: Axes) -> None:
    """Put the legend above the axes, which give up the room that its rows need."""
    handles, labels = axes.get_legend_handles_labels()
    if not labels:
        return
    per_row = _MOST_IN_A_ROW if max(map(len, labels)) < 12 or len(labels) < 4 else 3
    if len(labels) > _MOST_IN_A_ROW and all(label.startswith("feed ") for label in labels):
        labels = [labels[0], *(label.removeprefix("feed ") for label in labels[1:])]
        per_row = 10 if len(labels[-1]) < 3 else 8
    handles, labels = handles[:_MOST_IN_LEGEND], labels[:_MOST_IN_LEGEND]
    n_rows = -(-len(labels) // per_row)
    per_row = -(-len(labels) // n_rows)
    # Matplotlib fills a legend by columns, and a reader goes by rows.
    order = sorted(range(len(labels)), key=lambda index: index % per_row)
    left, bottom, width, height = axes.get_position().bounds
    axes.set_position((left, bottom, width, height - 0.055 * (n_rows - 1)))
    legend = figure.legend(
        [handles[index] for index in order],
        [labels[index] for index in order],
        loc="upper center",
        ncols=per_row,
        handlelength=1,
        handletextpad=0.4,
        columnspacing=0.9,
        labelspacing=0.25,
        borderaxespad=0,
    )
    for handle in legend.legend_handles:
        if isinstance(handle, Line2D) and handle.get_linestyle() != "--":
            handle.set(linewidth=3, markersize=6 * (handle.get_linestyle() == "None"))


def _by_channel(axes: Axes, frequency_ghz: np.ndarray, by_feed: dict[int, np.ndarray], scale: float) -> None:
    def apart(sidebands: np.ndarray) -> np.ndarray:
        return np.pad(sidebands, ((0, 0), (0, 1)), constant_values=np.nan).ravel()

    style = ".-" if frequency_ghz.shape[-1] < _FEWEST_IN_A_LINE else "-"
    for feed, values in by_feed.items():
        points = apart(frequency_ghz), scale * apart(values)
        axes.plot(*points, style, color=feed_colour(feed), lw=0.7, label=f"feed {feed}")
    axes.set_xlabel("Frequency [GHz]")


def tsys_spectrum(axes: Axes, spectra: SampledSpectra) -> None:
    """Each feed's median Tsys against frequency."""
    _by_channel(axes, spectra.frequency_ghz, spectra.tsys_k, 1)
    axes.set(ylabel="Tsys [K]", yscale="log")
    axes.set_ylim(axes.get_ylim()[0], max(axes.get_ylim()[1], 3 * axes.get_ylim()[0]))


def tsys_change(axes: Axes, spectra: SampledSpectra) -> None:
    """How much the shape of each feed's Tsys spectrum varies between scans."""
    _by_channel(axes, spectra.frequency_ghz, spectra.tsys_change, 100)
    axes.set(ylabel="Change between scans [% rms]", ylim=(0, None))


def tsys_in_time(axes: Axes, samples: dict[int, list[Sample]]) -> None:
    """Each feed's Tsys against time, from its sampled units."""
    size = 5 if sum(map(len, samples.values())) < 300 else 1.5
    for feed, found in sorted(samples.items()):
        times = dates.date2num([utc(mjd) for mjd, _ in found])
        kelvin = [mean_of_live(unit.tsys_k) for _, unit in found]
        axes.plot(times, kelvin, "o", ms=size, mew=0, color=feed_colour(feed), label=f"feed {feed}")
    low, high = axes.get_xlim()
    if sum(len({mjd for mjd, _ in found}) > 1 for found in samples.values()) == 0:
        axes.set_xlim((low + high) / 2 - 0.01, (low + high) / 2 + 0.01)
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    axes.set(ylabel="Tsys [K]", xlabel="UTC")


def mean_of_live(by_sideband: list[float]) -> float:
    """The mean over the sidebands that were not lost, which hold 0. It is NaN if all were."""
    live = [value for value in by_sideband if value > 0]
    return sum(live) / len(live) if live else np.nan


def gain_information(axes: Axes, samples: dict[int, list[Sample]]) -> None:
    """The median and spread of the gain information in each feed and sideband."""
    feeds = sorted(samples)
    n_sidebands = max(len(unit.gain_information) for found in samples.values() for _, unit in found)
    for sideband in range(n_sidebands):
        quantiles = np.full((len(feeds), 3), np.nan)
        for row, feed in enumerate(feeds):
            z = [z for _, unit in samples[feed] for z in unit.gain_information[sideband : sideband + 1] if z > 0]
            quantiles[row] = np.quantile(z, [0.1, 0.5, 0.9]) if z else np.nan
        places = np.arange(len(feeds)) + 0.6 * ((sideband + 0.5) / n_sidebands - 0.5)
        colour = SIDEBAND_COLOURS[sideband % len(SIDEBAND_COLOURS)]
        axes.vlines(places, quantiles[:, 0], quantiles[:, 2], color=colour, lw=1)
        axes.plot(places, quantiles[:, 1], "o", ms=4, color=colour, label=f"sideband {sideband}")
    axes.plot([-0.5, len(feeds) - 0.5], [1, 1], color=GREY, ls="--", lw=1)
    axes.set_xticks(range(len(feeds)), map(str, feeds), rotation=90 * (len(str(feeds)) > 80))
    axes.set(xlabel="Feed", ylabel="Gain information z", yscale="log", xlim=(-0.5, len(feeds) - 0.5))
    axes.set_ylim(min(axes.get_ylim()[0], 0.5), max(axes.get_ylim()[1], 5))


def priors(axes: Axes, by_feed: dict[int, StoredPrior]) -> None:
    """Each feed's gain prior, as an amplitude spectrum."""
    for feed, prior in sorted(by_feed.items()):
        frequency_hz = np.array([0.003, prior.sample_rate_hz / 2])
        density = np.sqrt(2 * prior.total[0] * frequency_hz ** prior.total[1] / prior.sample_rate_hz)
        axes.loglog(frequency_hz, np.maximum(density, 1e-12), color=feed_colour(feed), label=f"feed {feed}")
    axes.set(xlabel="Frequency [Hz]", ylabel="Gain fluctuation [1/√Hz]")


def noise_spectra(axes: Axes, spectra: SampledSpectra) -> None:
    """The quartiles of the noise spectrum before and after separation."""
    for name, power, colour in (("before", spectra.noise_before, ORANGE), ("after", spectra.noise_after, BLUE)):
        filled = np.isfinite(power[1])
        low, middle, high = 1e3 * np.sqrt(power[:, filled])
        axes.fill_between(spectra.noise_hz[filled], low, high, color=colour, alpha=0.2, lw=0)
        axes.loglog(spectra.noise_hz[filled], middle, color=colour, label=f"{name} separation")
    axes.set(xlabel="Frequency [Hz]", ylabel="Amplitude [mK/√Hz]")


def gain_iterations(axes: Axes, counts: Counter[int]) -> None:
    """A histogram of the gain fit's iterations, from the count of units by iterations."""
    edges = np.linspace(-0.5, max(counts) + 1.5, min(max(counts) + 3, 60))
    axes.stairs(np.histogram(list(counts), edges, weights=list(counts.values()))[0], edges, fill=True, color=BLUE)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    axes.set(xlabel="Iterations", ylabel="Units")


def destriper_history(axes: Axes, history: list[list[float]], tolerance: float) -> None:
    """The destriper's convergence, from pairs of an iteration and its relative residual."""
    iteration, residual = np.array(history).T
    axes.semilogy(iteration, np.maximum(residual, 1e-18), ".-", ms=3, color=BLUE, label="residual")
    if tolerance:
        axes.plot([0, iteration[-1]], [tolerance] * 2, color=GREY, ls="--", lw=1, label="tolerance")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(8, integer=True))
    axes.set(xlabel="Iteration", ylabel="Relative residual")


def noise_power(axes: Axes, spectrum: dict[str, list[float]]) -> None:
    """The map's noise power against angular scale, from the summary's `noise_power`."""
    scale_arcmin = spectrum["scale_arcmin"]
    axes.loglog(scale_arcmin, 1e6 * np.array(spectrum["power_k2_arcmin2"]), "o-", ms=3, color=BLUE, label="all noise")
    axes.loglog(scale_arcmin, 1e6 * np.array(spectrum["white_k2_arcmin2"]), "--", color=GREY, label="white noise")
    axes.set(xlabel="Angular scale [′]", ylabel="Noise power [mK² arcmin²]")
    axes.set_ylim(axes.get_ylim()[0] / 2, axes.get_ylim()[1] * 2)


def depth_by_plane(axes: Axes, planes: dict[str, list[Any]]) -> None:
    """The noise per pixel against frequency, from the summary's `planes`."""
    depth_mk = 1e3 * np.array(planes["depth_k"], float)
    axes.plot(planes["frequency_ghz"], depth_mk, ".-", ms=7 if depth_mk.size < 40 else 2, color=BLUE)
    axes.set(xlabel="Frequency [GHz]", ylabel="Noise per pixel [mK]", ylim=(0, 1.15 * np.nanmax(depth_mk)))


def null_chi2(axes: Axes, frequency_ghz: list[float], splits: dict[str, dict[str, Any]]) -> None:
    """Each split's chi-square against frequency, from the summary's `splits`."""
    for index, (name, test) in enumerate(splits.items()):
        chi2, size = np.array(test["chi2_by_plane"], float), 7 if len(frequency_ghz) < 40 else 2
        axes.plot(frequency_ghz, chi2, ".-", ms=size, lw=0.8, color=feed_colour(index + 1), label=name)
        failed = [plane for plane, passed in enumerate(test.get("passed_by_plane", ())) if passed is False]
        axes.plot(np.array(frequency_ghz)[failed], chi2[failed], "x", color=RED)
    axes.axhline(1, color=GREY, ls="--", lw=1)
    axes.set(xlabel="Frequency [GHz]", ylabel="χ² per degree of freedom", ylim=(0, max(2, axes.get_ylim()[1])))


def source_fluxes(axes: Axes, table: Results, rows: list[int]) -> None:
    """The fitted flux density against frequency, for these rows of a table of `hpcsep photometry`."""
    for index, row in enumerate(rows):
        style: dict[str, Any] = {"color": feed_colour(index + 1), "lw": 1}
        points = table.meta["frequency_ghz"], table["fit_flux"][row]
        axes.errorbar(*points, table["fit_error"][row], fmt="none", **style)
        axes.plot(*points, "o-", ms=3, label=" " + clipped(table["name"][row], 16), **style)
    axes.set(xlabel="Frequency [GHz]", ylabel="Flux density [Jy]")


def power_spectrum(axes: Axes, table: Results) -> None:
    """k P(k) with its errors, from the spherical table of `hpcsep spectrum`."""
    k = table["k"]
    axes.axhline(0, color=GREY, lw=1)
    axes.errorbar(k, k * table["power"], k * table["error"], np.abs(table.edges("k").T - k), "o", ms=4, color=BLUE)
    axes.ticklabel_format(axis="y", scilimits=(-3, 4))
    axes.set(xlabel="k [1/Mpc]", ylabel="k P(k) [µK² Mpc²]", xscale="log")
