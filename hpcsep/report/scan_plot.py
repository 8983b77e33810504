"""A picture of one feed's scan: its data, the fitted terms and the spectra."""

from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hpcsep.errors import JobError
from hpcsep.io.atomic import whole_file
from hpcsep.model.scan import ReducedScan
from hpcsep.report.inspection.lines import unit_faults
from hpcsep.report.inspection.raw_power import RawPower
from hpcsep.report.style import CHART_STYLE, GREY, RED, SIDEBAND_COLOURS, plain_log_axis
from hpcsep.report.text import clipped

FORMATS = ("png", "pdf", "svg")
_BLOCK_SECONDS = 0.1
_MOST_POINTS = 4000
_MOST_FAULTS = 3


def picture_format(path: Path) -> str:
    """The format that the name of a picture asks for. Any but those of `FORMATS` raises JobError."""
    if (suffix := path.suffix.lower().lstrip(".")) not in FORMATS:
        raise JobError(f"--plot {path} should end in one of {', '.join(f'.{each}' for each in FORMATS)}.")
    return suffix


def plot_scan(path: Path, scan: ReducedScan, row: int) -> None:
    """Draw the feed in this `row` of a reduced scan into the file `path`, with its faults under the title."""
    record, model = scan.record, scan.provenance["settings"]["separation"]["model"]
    with mpl.rc_context(CHART_STYLE):
        figure = Figure((13, 8.5), layout="constrained")
        left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(1.7, 1))[0]
        _draw_series(left.subplots(5, sharex=True), scan, row)
        tsys, noise, cleaned = right.subplots(3)
        _draw_tsys(tsys, scan, row)
        _draw_noise(noise, scan, row)
        _draw_bands(cleaned, scan, row)
        unit = next(unit for unit in record.units if unit.feed == scan.feeds[row])
        title = (
            f"{clipped(Path(record.level1).name, 80)}: scan {record.scan}, feed {scan.feeds[row]}, "
            f'separation.model = "{model}"'
        )
        _entitle(figure, title, unit_faults(record, unit))
        labels = [
            f"sideband {index}: {ghz.min():.5g}–{ghz.max():.5g} GHz" for index, ghz in enumerate(scan.frequency_ghz)
        ]
        lines = [Line2D([], [], color=_colour(index), lw=2) for index in range(len(labels))]
        figure.legend(lines, labels, loc="outside lower center", ncols=4)
        with whole_file(path) as temporary:
            figure.savefig(temporary, format=picture_format(path), dpi=110)


def plot_raw(path: Path, raw: RawPower, title: str, faults: list[str]) -> None:
    """Draw each sideband's uncalibrated power into the file `path`, under this title and these faults."""
    palette = mpl.colormaps["viridis"].with_extremes(bad="#b9bfc7")
    with mpl.rc_context(CHART_STYLE):
        figure = Figure((13, min(1.5 + 1.8 * len(raw.power), 30)), layout="constrained")
        rows = figure.subplots(len(raw.power), 2, sharex=True, squeeze=False)
        for sideband, ((series, channels), power) in enumerate(zip(rows, raw.power, strict=True)):
            seconds, ghz = np.linspace(0, raw.seconds, power.shape[1]), raw.frequency_ghz[sideband]
            series.plot(seconds, np.ma.masked_invalid(power).mean(axis=0), color=_colour(sideband), lw=0.7)
            series.set_ylabel(f"Sideband {sideband}")
            extent = (0, raw.seconds, ghz[0] - 1e-4, ghz[-1] + 1e-4)
            image = channels.imshow(power, palette, aspect="auto", origin="lower", extent=extent)
            channels.set_ylabel("Frequency [GHz]")
            channels.grid(False)
            if np.isfinite(power).any():
                figure.colorbar(image, ax=channels)
            else:
                series.text(0.5, 0.5, "No sample is finite", color=RED, ha="center", transform=series.transAxes)
                series.set_yticks([])
        for axes, name in zip(rows[0], ("Mean raw power", "Raw power; grey is not finite"), strict=True):
            axes.set_title(name)
        for axes in rows[-1]:
            axes.set_xlabel("Time [s]")
        _entitle(figure, clipped(title, 120), faults)
        with whole_file(path) as temporary:
            figure.savefig(temporary, format=picture_format(path), dpi=110)


def _entitle(figure: Figure, title: str, faults: list[str]) -> None:
    lines = [title, *(clipped(fault, 130) for fault in faults[:_MOST_FAULTS])]
    figure.suptitle("\n".join(lines), color=RED if faults else "black")


def _colour(sideband: int) -> str:
    return SIDEBAND_COLOURS[sideband % len(SIDEBAND_COLOURS)]


def _blocks(scan: ReducedScan) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's block of time, and the blocks' middles in seconds. Those in a gap have no samples."""
    seconds = (scan.mjd - scan.mjd.min()) * 86400
    length = max(_BLOCK_SECONDS, 2 / scan.record.sample_rate_hz, seconds.max() / _MOST_POINTS)
    block = (seconds / length).astype(int)
    return block, (np.arange(block.max() + 1) + 0.5) * length


def _block_means(values: np.ndarray, good: np.ndarray, block: np.ndarray) -> np.ndarray:
    """(row, block), with NaN where a block has no good sample."""
    total, count = (np.array([np.bincount(block, row) for row in each]) for each in (values * good, good))
    return total / np.where(count > 0, count, np.nan)


def _draw_series(axes: np.ndarray, scan: ReducedScan, row: int) -> None:
    (block, seconds), good = _blocks(scan), scan.flags[row] == 0
    gain_k = scan.gain_to_k[row, :, None] * scan.gain[row]
    panels = {
        "Data [K]": gain_k + scan.continuum_k[row] + scan.residual_k[row],
        "Gain [%]": 100 * scan.gain[row],
        "Continuum [K]": scan.continuum_k[row],
        "Slope [K/GHz]": scan.slope_k_per_ghz[row],
        "Residual [K]": scan.residual_k[row],
    }
    live = good.any(axis=1)
    flagged = np.bincount(block, ~good[live].all(axis=0)) > 0
    for each, (label, series) in zip(axes, panels.items(), strict=True):
        for sideband, values in enumerate(_block_means(series, good, block)):
            each.plot(seconds, values, color=_colour(sideband), lw=0.6)
        each.plot(seconds[flagged], 0.97 + 0 * seconds[flagged], "|", color=RED, transform=each.get_xaxis_transform())
        each.set_ylabel(label)
    axes[-1].set(
        xlabel="Time [s]" + "; red marks are flagged samples" * bool(flagged.any()), xlim=(0, seconds[-1] + 0.1)
    )


def _draw_tsys(axes: Axes, scan: ReducedScan, row: int) -> None:
    for sideband, (ghz, kelvin) in enumerate(zip(scan.frequency_ghz, scan.tsys_k[row], strict=True)):
        masked = scan.channel_flags[row, sideband] != 0
        axes.semilogy(
            ghz, np.where(masked, np.nan, kelvin), ".-" if ghz.size == 1 else "-", color=_colour(sideband), lw=0.8
        )
        axes.plot(ghz[masked], 0.97 + 0 * ghz[masked], "|", color=RED, transform=axes.get_xaxis_transform())
    axes.set(xlabel="Frequency [GHz]; red marks are masked channels", ylabel="Tsys [K]")
    axes.set_ylim(axes.get_ylim()[0], max(axes.get_ylim()[1], 3 * axes.get_ylim()[0]))
    plain_log_axis(axes.yaxis)


def _draw_noise(axes: Axes, scan: ReducedScan, row: int) -> None:
    for name, spectra, style in (("before", scan.spectrum_before, ":"), ("after", scan.spectrum_after, "-")):
        for sideband, power in enumerate(spectra[row]):
            density = 1e3 * np.sqrt(2 * power[power > 0] / scan.record.sample_rate_hz)
            axes.loglog(scan.spectrum_hz[power > 0], density, style, color=_colour(sideband), lw=1)
        axes.plot([], [], style, color=GREY, label=f"{name} separation")
    axes.set(xlabel="Frequency [Hz]", ylabel="Amplitude [mK/√Hz]")
    axes.legend()
    for axis in (axes.xaxis, axes.yaxis):
        plain_log_axis(axis)


def _draw_bands(axes: Axes, scan: ReducedScan, row: int) -> None:
    good = (scan.flags[row] == 0)[scan.band_sideband[row]] & (scan.weight[row, :, None] > 0)
    block, seconds = _blocks(scan)
    kelvin = _block_means(scan.data_k[row], good, block)
    limit_k = float(np.nanquantile(np.abs(kelvin), 0.995)) or 1.0
    extent = (0, seconds[-1] + seconds[0], scan.band_edges_ghz[0], scan.band_edges_ghz[-1])
    palette = mpl.colormaps["RdBu_r"].with_extremes(bad="#b9bfc7")
    image = axes.imshow(kelvin, palette, vmin=-limit_k, vmax=limit_k, aspect="auto", origin="lower", extent=extent)
    image.set_interpolation("nearest")
    axes.figure.colorbar(image, ax=axes, label="Cleaned bands [K]", location="top")
    axes.set(xlabel="Time [s]", ylabel="Frequency [GHz]")
    axes.grid(False)
