"""What the planes' frequencies mean: where they really lie, and for lines their stack and their shared noise."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcsep.calibration.bands import baseline_channels
from hpcsep.io.fits_maps import Axes, Cards
from hpcsep.io.level2 import Level2File
from hpcsep.job import Job
from hpcsep.mapmaking.streams import PlaneData, Streams
from hpcsep.mapmaking.visits import inverse
from hpcsep.model.constants import LIGHT_KMS
from hpcsep.model.spectral_axis import SPECSYS, SpectralAxis

_NOTABLE_OFFSET = 0.05  # of a plane's width, between its effective frequency and its label
_HARMFUL_OFFSET = 0.002  # of the frequency: a spectral index of −2.5 then makes half a percent
_FEW_HITS = 0.6  # of those in a line's best plane
_MOST_LAGS_IN_HEADER = 99
_PHASES = 64


class BandTally:
    """Weighted sums over the units that are mapped, for each band of Level 2.

    The rows of `sums` are the weight itself, and the weight times each of these: the band's offset from its nominal
    frequency, the width of a channel, and the number of channels in a sideband.
    """

    def __init__(self, job: Job) -> None:
        self.sums, self._labels_ghz = np.zeros((4, job.bands.count)), SpectralAxis.of(job.bands).centres_ghz

    def add(self, file: Level2File, rows: np.ndarray, weight: np.ndarray, band_sideband: np.ndarray) -> None:
        """Add the feeds in the file's `rows`, whose `weight` and `band_sideband` have the shape (feed, band)."""
        frequency_ghz = file.read("frequency_ghz")
        channel_ghz = np.ptp(frequency_ghz, axis=1) / max(frequency_ghz.shape[1] - 1, 1)
        effective_ghz = file.read("effective_ghz")[rows] if "effective_ghz" in file else np.zeros(weight.shape)
        offset_ghz = np.where(effective_ghz > 0, effective_ghz - self._labels_ghz, 0)
        terms = [np.ones(weight.shape), offset_ghz, channel_ghz[band_sideband], frequency_ghz.shape[1]]
        self.sums += [np.sum(weight * term, axis=0) for term in terms]


@dataclass(frozen=True)
class Spectrum:
    """The spectral axis of a product that is made of Level 2's bands."""

    first_bands: tuple[int, ...]  # of each window that is stacked in it
    frequency_ghz: np.ndarray  # (plane,): the labels
    width_ghz: float
    offset_ghz: np.ndarray  # (plane,): the effective frequency less the label
    rest_ghz: tuple[float, ...]  # of its lines, starting with the one that labels the planes
    correlation: np.ndarray  # (lag,) from 1: of the noise in planes that share channels
    baseline_correlation: float = 0.0  # of the noise in any two planes, on top of that

    def describe(self, axes: Axes, job: Job) -> Axes:
        """Return `axes` with the header cards for the rest frame, the lines, and the planes' noise and frequencies."""
        cards: Cards = {"SPECSYS": SPECSYS[job.bands.frame]}
        if job.goal.is_spectral:
            rest_ghz = self.rest_ghz[0] if self.rest_ghz else job.spectrum.rest_ghz
            cards["RESTFRQ"] = (round(rest_ghz * 1e9, 3), "[Hz] of the line")
        for number, ghz in enumerate(sorted(self.rest_ghz)[:999] if len(self.rest_ghz) > 1 else (), 1):
            cards[f"LINE{number}"] = (round(ghz * 1e9, 3), "[Hz] rest frequency of a line in this stack")
        for lag, value in enumerate(self.correlation[:_MOST_LAGS_IN_HEADER].round(4).tolist(), 1):
            cards[f"PLCORR{lag}"] = (value, f"noise correlation of planes {lag} apart")
        if self.correlation.size:
            cards["BASECORR"] = (round(self.baseline_correlation, 4), "add to PLCORRn, for any two planes")
        for plane in np.flatnonzero(np.abs(self.offset_ghz) > self._notable_ghz).tolist():
            hz = round(1e9 * float(self.frequency_ghz[plane] + self.offset_ghz[plane]), 1)
            cards[f"EFRQ{plane + 1}"] = (hz, f"[Hz] effective frequency of plane {plane + 1}")
        return replace(axes, spectral=cards, line_ghz=self.rest_ghz[0] if self.rest_ghz else None)

    @property
    def _notable_ghz(self) -> float:
        """A velocity plane takes its value from whole channels, so its offset says nothing of lost ones."""
        return (
            np.inf if self.rest_ghz else min(_NOTABLE_OFFSET * self.width_ghz, _HARMFUL_OFFSET * self.frequency_ghz[0])
        )


def spectra(job: Job, sums: np.ndarray) -> dict[str, Spectrum]:
    """Work out each product's spectral axis from all ranks' `BandTally.sums`.

    The result is keyed by the product's name, with the main map first and then each of its lines.
    """
    axis = SpectralAxis.of(job.bands)
    weight, offsets, channels, counts = sums.reshape(4, -1, axis.n_planes)
    labels_ghz, widths_ghz = axis.centres_ghz.reshape(weight.shape), np.ptp(axis.windows_ghz, axis=1) / axis.n_planes
    if not axis.rest_ghz:
        offset_ghz = offsets[0] * inverse(weight[0])
        return {job.goal.product: Spectrum((0,), labels_ghz[0], job.bands.width_ghz, offset_ghz, (), np.empty(0))}

    def of_lines(lines: list[int]) -> Spectrum:
        totals = weight[lines].sum(axis=1)
        in_planes = channels[lines].sum(axis=1) * inverse(totals) / widths_ghz[lines]
        correlation = np.empty(0), 0.0
        if totals.any():
            channel_planes, n_channels = in_planes @ totals / totals.sum(), counts[lines].sum() / totals.sum()
            correlation = plane_correlation(channel_planes, axis.n_planes, n_channels - axis.n_planes / channel_planes)
        starts, rest_ghz = tuple(line * axis.n_planes for line in lines), tuple(axis.rest_ghz[line] for line in lines)
        width_ghz = float(widths_ghz[lines[0]])
        return Spectrum(starts, labels_ghz[lines[0]], width_ghz, np.zeros(axis.n_planes), rest_ghz, *correlation)

    # The stack is labelled by its most central line, whose beam is the nearest to its own.
    seen = np.flatnonzero(weight.any(axis=1))
    seen_ghz = np.array(axis.rest_ghz)[seen]
    found = {job.goal.product: of_lines(seen[np.argsort(np.abs(seen_ghz - seen_ghz.mean()))].tolist())}
    return found | {f"lines/{ghz:.6f}GHz": of_lines([line]) for line, ghz in enumerate(axis.rest_ghz)}


def plane_correlation(channel_planes: float, n_planes: int, n_free: float) -> tuple[np.ndarray, float]:
    """Work out how the planes' noises correlate, if channels `channel_planes` planes wide fall on them at any phase.

    Returns the part (lag,) from lag 1 that comes from shared channels, and the part at every lag that comes from a
    baseline of up to `n_free` channels.
    """
    planes = np.arange(np.ceil(channel_planes) + 1)[:, None]
    channels = np.arange(-1, np.ceil(planes.size / channel_planes) + 1)
    starts = channel_planes * (channels + (np.arange(_PHASES)[:, None, None] + 0.5) / _PHASES)
    shares = (np.minimum(starts + channel_planes, planes + 1) - np.maximum(starts, planes)).clip(0)
    weight = 1 / np.sum(shares**2, axis=2)  # (phase, plane): a scan counts for more where a plane has more channels
    covariance = np.mean(weight * weight[:, :1] * np.sum(shares * shares[:, :1], axis=2), axis=0)
    baseline = float(weight.mean()) / max(min(baseline_channels(n_planes / channel_planes), n_free), 1)
    return covariance[1:] / covariance[0] / (1 + baseline), baseline / (1 + baseline)


def stacked(
    bands: Callable[[list[int]], Iterator[tuple[int, PlaneData]]],
    spectrum: Spectrum | None,
    planes: list[int],
    streams: Streams,
) -> Iterator[tuple[int, PlaneData]]:
    """Yield these `planes` of a product, reading Level 2 through `bands`. Several lines are averaged in each stream.

    Stacking the streams, and not their maps, lets the stack have true errors, splits and noise maps like any map.
    """
    first_bands = spectrum.first_bands if spectrum else (0,)
    read = bands([first + plane for plane in planes for first in first_bands])
    for plane in planes:
        lines = (next(read)[1] for _ in first_bands)
        yield plane, _mean(lines, streams) if len(first_bands) > 1 else next(lines)


def _mean(lines: Iterable[PlaneData], streams: Streams) -> PlaneData:
    """Average several lines in each stream, which then follows the flags of its least flagged line.

    Where another line is flagged, the mean is that of the rest.
    """
    lengths, n_streams = np.diff(streams.starts), len(streams)
    total, total_weight = np.zeros((2, streams.flags.size), np.float32)
    flag_bit, (most_good, summed_weight) = np.ones(n_streams, np.uint16), np.zeros((2, n_streams))
    for line in lines:
        weight = inverse(line.variance)
        good = streams.flags & np.repeat(line.flag_bit, lengths) == 0
        n_good = np.diff(np.append(0, good.cumsum())[streams.starts]) * (weight > 0)
        sample_weight = np.repeat(weight.astype(np.float32), lengths) * good
        total += sample_weight * line.values
        total_weight += sample_weight
        summed_weight += weight * n_good
        flag_bit, most_good = np.where(n_good > most_good, line.flag_bit, flag_bit), np.maximum(n_good, most_good)
    np.divide(total, total_weight, out=total, where=total_weight > 0)
    return PlaneData(total, flag_bit, most_good * inverse(summed_weight))


def add_to_summary(
    summary: dict[str, Any], job: Job, spectra: dict[str, tuple[Spectrum, list[dict[str, Any]]]]
) -> None:
    """Enter the spectral axis and its warnings. `spectra` come with the figures of each of their planes."""
    (_, (main, _)), *lines = spectra.items()
    effective_ghz = main.frequency_ghz + main.offset_ghz
    summary["frame"], summary["planes"]["effective_ghz"] = job.bands.frame, effective_ghz.round(9).tolist()
    offsets = np.abs(main.offset_ghz / main.frequency_ghz) * (not job.goal.is_spectral)
    if offsets[worst := int(offsets.argmax())] > _HARMFUL_OFFSET:
        summary["warnings"].append(
            f"The plane labelled {main.frequency_ghz[worst]:.5g} GHz holds the sky at {effective_ghz[worst]:.5g} GHz, "
            f"since the channels do not fill it; {np.sum(offsets > _HARMFUL_OFFSET)} planes are so. Use the header's "
            "EFRQn for spectra, or fit [bands] to the data."
        )
    if not lines:
        return
    edges_kms = np.array(job.lines.edges_kms)
    velocity_kms = (edges_kms[1:] + edges_kms[:-1]) / 2
    summary["planes"] |= {"velocity_kms": velocity_kms.tolist(), "correlation": main.correlation.round(4).tolist()}
    summary["planes"]["baseline_correlation"], summary["lines"] = round(main.baseline_correlation, 4), []
    for name, (line, steps) in lines:
        hits, ghz = np.array([step["hits"] for step in steps]), line.rest_ghz[0]
        short_kms = velocity_kms[hits <= _FEW_HITS * hits.max()]
        depths_k = [step["depth_k"] for step in steps if "depth_k" in step]
        entry = {"rest_ghz": ghz, "path": f"maps/{name}.fits", "short_of_data_kms": short_kms.tolist()}
        summary["lines"].append(entry | {"depth_k": float(np.median(depths_k)) if depths_k else None})
        if not hits.any():
            received_ghz = ghz * (1 - velocity_kms.mean() / LIGHT_KMS)
            summary["warnings"].append(
                f"The line at {ghz:.6f} GHz has no data and is not in the stack: {received_ghz:.5g} GHz is outside "
                "the band, or its channels or those beside it are masked or cut."
            )
        elif short_kms.size:
            summary["warnings"].append(
                f"The line at {ghz:.6f} GHz has lost much or all of its data in {short_kms.size} planes between "
                f"{short_kms[0]:.4g} and {short_kms[-1]:.4g} km/s, to masked channels or the edge of the band."
            )
