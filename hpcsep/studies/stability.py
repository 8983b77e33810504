"""How much the Tsys spikes change from one calibration to the next, by the paper's two measures."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcsep.numerics.series import runs
from hpcsep.separation.linear import find_spikes
from hpcsep.studies.table import Row

_PICTURE_ROWS = 400


@dataclass(frozen=True)
class Calibration:
    """The Tsys spectra that one observation's calibration gave."""

    obsid: int
    mjd: float
    frequency_ghz: np.ndarray  # (sideband, channel)
    tsys_k: dict[int, np.ndarray]  # by feed: (sideband, channel), NaN where unknown


@dataclass(frozen=True)
class Change:
    """How one feed's Tsys spikes changed between two consecutive calibrations."""

    feed: int
    hours: float
    peak_moves: np.ndarray  # (spike,), in channels, positive towards higher frequency
    area_ratios: tuple[float, float]  # of the spikes over the rest, before and after


def changes(earlier: Calibration, later: Calibration) -> list[Change]:
    """Return the change of each feed that has spikes in both calibrations, or none if their channels differ."""
    ghz = earlier.frequency_ghz
    if ghz.shape != later.frequency_ghz.shape or not np.allclose(ghz, later.frequency_ghz, rtol=0, atol=1e-4):
        return []
    found = []
    for feed in sorted(earlier.tsys_k.keys() & later.tsys_k.keys()):
        pair = np.array([earlier.tsys_k[feed], later.tsys_k[feed]], float)
        known = np.isfinite(pair).all(axis=0)
        spikes, moves = np.zeros((2, *known.shape), bool), []
        for sideband in np.flatnonzero(known.any(axis=1)):
            used, both = known[sideband], pair[:, sideband]
            spikes[:, sideband] = [find_spikes(tsys_k, ghz[sideband], used) for tsys_k in both]
            channels = np.flatnonzero(used)  # a cut channel does not split a spike in two
            for start, stop in runs((spikes[0] | spikes[1])[sideband, used]):
                spike = channels[start:stop]
                if spikes[:, sideband, spike].any(axis=1).all():
                    peaks = spike[both[:, spike].argmax(axis=1)]
                    moves.append(abs(peaks[1] - peaks[0]) * int(np.sign(np.diff(ghz[sideband, peaks])[0])))
        if moves:
            spiked = spikes.any(axis=0)
            before, after = pair[:, spiked].sum(axis=1) / pair[:, known & ~spiked].sum(axis=1)
            found.append(Change(feed, 24 * (later.mjd - earlier.mjd), np.array(moves), (before, after)))
    return found


def stability_rows(found: list[Change], key: str = "", label: str = "") -> list[Row]:
    """The paper's three figures. Each pair of calibrations of a feed counts as one measurement."""
    moved, spikes = [np.count_nonzero(each.peak_moves) for each in found], [each.peak_moves.size for each in found]
    ratios = np.array([each.area_ratios for each in found])
    rows = [
        Row.ratio(f"{key}peak_changes", f"{label}Spikes whose peak channel changes", "23%", moved, spikes, "%"),
        Row.ratio(
            f"{key}area_change",
            f"{label}Change of the spikes' area ratio",
            "2.1%",
            np.ptp(ratios, 1),
            ratios.mean(1),
            "%",
        ),
    ]
    if any(moved):
        steps = [np.abs(each.peak_moves).sum() for each in found]
        rows.insert(1, Row.ratio(f"{key}peak_step", f"{label}Mean step of those, in channels", "1.15", steps, moved))
    return rows


def draw_stability(path: Path, shown: list[Calibration], feed: int, found: list[Change]) -> None:
    """Draw one feed's Tsys in the calibrations `shown`, and histograms of the changes of all feeds."""
    from matplotlib.ticker import MaxNLocator

    from hpcsep.report.figures import TEAL, colour_bar, figure

    ghz = shown[0].frequency_ghz
    shown, order = [each for each in shown if each.frequency_ghz.shape == ghz.shape], np.argsort(ghz, axis=None)
    image = np.array([each.tsys_k[feed].ravel()[order] for each in shown])
    image = image.repeat(_PICTURE_ROWS // len(image) + 1, axis=0)  # or neighbouring calibrations would be blended
    with figure(path, 1, 3, (14, 4.2), widths=(2.6, 1, 1)) as (waterfall, peaks, areas):
        limits = np.nanpercentile(image, [0.5, 98])
        extent = (ghz.min(), ghz.max(), 0.5, len(shown) + 0.5)
        picture = waterfall.imshow(
            image, "magma", vmin=limits[0], vmax=limits[1], aspect="auto", origin="lower", extent=extent
        )
        title = f"Tsys of feed {feed}, observations {shown[0].obsid} to {shown[-1].obsid}"
        waterfall.set(xlabel="Frequency [GHz]", ylabel="Calibration", title=title)
        waterfall.yaxis.set_major_locator(MaxNLocator(integer=True))
        colour_bar(picture, waterfall, "K")
        moves = np.concatenate([each.peak_moves for each in found])
        peaks.hist(moves.clip(-5, 5), np.arange(-5.5, 6), color=TEAL, rwidth=0.85)
        peaks.set(xlabel="Step [channels; ±5 holds all beyond]", ylabel="Spikes", title="Peak channel")
        areas.hist([100 * (each.area_ratios[1] / each.area_ratios[0] - 1) for each in found], 25, color=TEAL)
        areas.set(xlabel="Change [%]", ylabel="Pairs of calibrations", title="Area of the spikes over the rest")
