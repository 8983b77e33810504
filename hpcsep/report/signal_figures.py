"""Plots of a transfer function and of a power spectrum, from their tables."""

from collections.abc import Mapping
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import LogLocator, NullFormatter

from hpcsep.analysis.spectra.limits import Spectrum
from hpcsep.io.tables import Results
from hpcsep.report.figures import BLUE, GREY, INK, figure

_MOST_BANDS = 8


def _log_axes(axes: Axes, names: str) -> None:
    for name in names:
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def _draw_cylinder(axes: Axes, table: Results, values: np.ndarray, limits: tuple, colours: str, title: str) -> None:
    across, along = table.edges("k_perp"), table.edges("k_par")
    along[:, 0] = np.where(along[:, 0] > 0, along[:, 0], along[:, 1] / 2)  # the bin at 0 needs a place on a log axis
    corners = np.stack([across[:, [0, 1, 1, 0]], along[:, [0, 0, 1, 1]]], axis=-1)
    boxes = PolyCollection(list(corners), array=values, cmap=colours, clim=limits, edgecolors="face")
    axes.add_collection(boxes)
    _log_axes(axes, "xy")
    axes.set(xlim=(across.min(), across.max()), ylim=(along.min(), along.max()), facecolor="#d8d8d8", title=title)
    axes.set(xlabel=r"$k_\perp$ [1/Mpc]", ylabel=r"$k_\parallel$ [1/Mpc]")
    axes.figure.colorbar(boxes, ax=axes, pad=0.02)


def plot_transfer(path: Path, table: Results) -> None:
    """Draw a table of `hpcsep transfer` into the PNG file `path`: the share of the sky's signal that is kept."""
    if "power" in table.columns:
        with figure(path, 1, 2, (10, 4)) as (left, right):
            _draw_cylinder(left, table, table["power"], (0, 1), "viridis", "Share of the power that is kept")
            _draw_cylinder(right, table, table["power_error"], (0, 0.1), "magma_r", "Its error")
        return
    bands = np.unique(table["frequency"])
    bands = bands[:: -(-bands.size // _MOST_BANDS)]
    with figure(path, 1, 1, (7, 4)) as (axes,):
        axes.axhline(1, color=GREY, linewidth=0.8)
        for ghz, colour in zip(bands, mpl.colormaps["viridis"](np.linspace(0, 0.85, bands.size)), strict=True):
            points = (table[name][table["frequency"] == ghz] for name in ("scale", "amplitude", "amplitude_error"))
            axes.errorbar(*points, marker="o", markersize=3, color=colour, label=f"{ghz:g} GHz")
        _log_axes(axes, "x")
        axes.set(xlabel="Wavelength on the sky [′]", ylabel="Share of the amplitude that is kept")
        low, high = axes.get_ylim()
        axes.set_ylim(np.clip(low, -0.1, 0.85), np.clip(high, 1.05, 1.3))
        axes.legend(loc="lower left", ncols=2)


def plot_spectrum(path: Path, spherical: Results, cylindrical: Results) -> None:
    """Draw the two tables of `hpcsep spectrum` into the PNG file `path`: k P(k), and the power over its noise."""
    k, power, error, meta = spherical["k"], spherical["power"], spherical["error"], spherical.meta
    with figure(path, 1, 2, (10, 4)) as (left, right):
        left.axhline(0, color=GREY, linewidth=0.8)
        left.errorbar(k, k * power, k * error, np.abs(spherical.edges("k").T - k), "o", markersize=4, color=BLUE)
        _log_axes(left, "x")
        title = f"z = {meta['redshift']:.2f}, split {meta['split']}" + ", signal loss not corrected" * (
            not meta["transfer"]
        )
        left.set(xlabel="k [1/Mpc]", ylabel="k P(k) [µK² Mpc²]", title=title)
        noise = cylindrical.columns.get("noise_error", cylindrical["error"])
        significance = cylindrical["power"] / np.where(noise > 0, noise, np.nan)
        limit = max(np.abs(np.nan_to_num(significance)).max(), 4)
        _draw_cylinder(right, cylindrical, significance, (-limit, limit), "RdBu_r", "Power over its noise")


def plot_limit(path: Path, combined: Results, fields: Mapping[str, Spectrum]) -> None:
    """Draw k P(k) of the `fields`, by name, and of their `combined` table with its limits, into the PNG file `path`."""
    k, mean = combined["k"], combined.meta["mean_k_power"]
    with figure(path, 1, 2, (10, 4)) as (left, right):
        left.axhline(0, color=GREY, linewidth=0.8)
        for index, (name, field) in enumerate(fields.items() if len(fields) > 1 else ()):
            points = field.k * 1.025 ** (index + 1), field.k * field.power, field.k * field.noise_error
            left.errorbar(*points, fmt="o", markersize=3, alpha=0.6, label=" " + name.replace("$", r"\$"))
        left.errorbar(k, combined["k_power"], combined["k_power_noise_error"], fmt="s", color=INK, label=" mean")
        left.legend(loc="lower left")
        left.set(title=f"χ² against zero: {combined.meta['chi2_of_zero']:.1f} for {k.size} bins")
        limits = combined["k_power_upper_limit"]
        shown, widths = np.isfinite(limits) & (limits > 0), np.abs(combined.edges("k").T - k)
        right.errorbar(k[shown], limits[shown], None, widths[:, shown], "v", color=BLUE, label="95% upper limit")
        right.plot(k, 1.645 * combined["k_power_noise_error"], "--", color=GREY, label="expected of an empty sky")
        right.set(yscale="log", title=f"All bins together: kP(k) < {mean['upper_limit']:.3g} µK² Mpc²")
        right.legend()
        for axes in (left, right):
            _log_axes(axes, "x")
            axes.set(xlabel="k [1/Mpc]", ylabel="k P(k) [µK² Mpc²]")


def plot_stack(path: Path, stack: Results) -> None:
    """The stacked profile, and the result among those of the random catalogues."""
    meta, label = stack.meta, "L′ [K km/s pc²]"
    with figure(path, 1, 2, (10, 4)) as (left, right):
        left.axhline(0, color=GREY, linewidth=0.8)
        left.errorbar(stack["velocity"], stack["luminosity"], stack["error"], drawstyle="steps-mid", color=BLUE)
        left.set(xlabel="Velocity [km/s]", ylabel=f"{label} in a plane", title=f"{meta['n_sources']} sources")
        right.hist(meta["randoms"], 30, color=GREY, label="random positions")
        right.axvline(meta["luminosity"], color=BLUE, label="the catalogue")
        right.set(
            xlabel=label, ylabel="Stacks", ymargin=0.25, title=f"L′ = {meta['luminosity']:.3g} ± {meta['error']:.2g}"
        )
        right.legend(loc="upper left")
