"""`destripe` makes a map from any instrument's time streams."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcsep.mapmaking.coarse import TwoLevelDestriper
from hpcsep.mapmaking.destriper import Destriper
from hpcsep.mapmaking.offsets import Chains, OffsetPrior, chain_length
from hpcsep.mapmaking.visits import Visits, inverse
from hpcsep.numerics.jit import kernel
from hpcsep.numerics.quantities import plain, plain_number, unit_of
from hpcsep.parallel.team import Team

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True)
class DriftPrior:
    """A spectrum for the drifts: the noise has the power white × (1 + (f / knee_hz)^slope).

    The white level is 1 / `weights` of `destripe`.

    Parameters
    ----------
    knee_hz
        The frequency at which the drifts equal the white noise, in Hz or with astropy units.
    slope
        The exponent, which is at most 0. It is −1 for 1/f noise.
    sample_rate
        The streams' sample rate, in Hz or with astropy units.
    """

    knee_hz: float
    slope: float = -1.0
    sample_rate: float = 50.0

    def __post_init__(self) -> None:
        for name, unit in (("knee_hz", "Hz"), ("slope", ""), ("sample_rate", "Hz")):
            object.__setattr__(self, name, plain_number(getattr(self, name), unit, name))
        if not (0 < self.knee_hz < np.inf and 0 < self.sample_rate < np.inf and -np.inf < self.slope <= 0):
            raise ValueError(f"{self} needs a positive knee and sample rate, and a slope of at most 0")


@dataclass(frozen=True)
class DestripedMap:
    """The result of `destripe`: the map, the offsets, and how the solve ended."""

    map: np.ndarray  # (pixel,) with zero weighted mean; NaN where unobserved
    weight: np.ndarray  # the sum of the samples' weights
    hits: np.ndarray
    offsets: list[np.ndarray]  # of this rank's streams: signal ≈ map + offset
    converged: bool
    iterations: int
    residual: float
    reason: str
    unit: str | None = None  # of the map and the offsets, if the signal had one; the weight is in its inverse square


def destripe(
    signal: np.ndarray | Sequence[np.ndarray],
    pixels: np.ndarray | Sequence[np.ndarray],
    n_pixels: int,
    baseline_length: int = 50,
    weights: Any = None,
    comm: MPI.Intracomm | None = None,
    *,
    prior: DriftPrior | Sequence[DriftPrior] | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 2000,
) -> DestripedMap:
    """Fit signal = map[pixel] + offset, with one offset for every `baseline_length` samples of each stream.

    A sample is left out if its pixel is negative, its weight 0, its signal not finite, or any of the three masked.

    With astropy units, temperatures are converted to K and weights to 1/K², and plain numbers beside them are taken to
    be in those. A signal of another kind, such as Jy, is mapped in the unit of its first stream.

    Parameters
    ----------
    signal
        This rank's streams, as a 2-D array (stream, sample) or a list of 1-D arrays. A rank may have none.
    pixels
        Each sample's pixel number, as integers in the same layout.
    n_pixels
        The number of pixels in the map.
    baseline_length
        The number of samples that one offset covers.
    weights
        Inverse variances: one number, one for each stream or one for each sample. The default is 1.
    comm
        An mpi4py communicator. All its ranks must call this together, and each gets the whole map.
    prior
        How much the offsets drift: one `DriftPrior` for all streams, or one for each. With None they are free.
    tolerance, max_iterations
        The solve stops at this relative residual, or after this many iterations.

    Returns
    -------
    DestripedMap
        The map with its weights and hits, this rank's offsets, and whether the solve converged. They are plain arrays,
        in `result.unit`.
    """
    team, fault = Team(comm), ""
    unit = _common_unit(team, signal)
    try:
        _check_options(n_pixels, baseline_length, tolerance, max_iterations)
        streams = _as_streams(signal, pixels, weights, unit)
        priors = _as_priors(prior, len(streams))
        counts = [-(-stream.signal.size // baseline_length) for stream in streams]
        chains = Chains(np.cumsum([0, *(counts if prior is None else map(chain_length, counts))]))
        visits, by_offset, by_pixel = _compress_streams(streams, chains.starts, int(baseline_length), int(n_pixels))
    except (ValueError, TypeError) as error:
        fault = str(error)
    agree(team, fault, n_pixels=n_pixels)

    offset_prior = _offset_prior(priors, streams, chains, baseline_length) if priors else None
    is_plain = not team.total(len(priors)) and TwoLevelDestriper.suits(visits, team)
    destriper = TwoLevelDestriper(visits, team) if is_plain else Destriper(visits, team, team.reduce, offset_prior)
    (sums, hits), weight = team.reduce(by_pixel).T, destriper.pixel_weight
    solution, report = destriper.solve_sums(by_offset, sums * inverse(weight), tolerance, max_iterations)
    offsets = destriper.offsets(solution)
    sums = sums - team.reduce(visits.bin_offsets(offsets))
    mean = sums.sum() / weight.sum() if weight.any() else 0.0
    sky = np.divide(sums, weight, out=np.full(n_pixels, np.nan), where=weight > 0) - mean
    by_stream = [offsets[start : start + count] + mean for start, count in zip(chains.starts, counts, strict=False)]
    verdict = report.converged, report.iterations, report.residual, report.reason
    return DestripedMap(sky, weight, hits.astype(np.int64), by_stream, *verdict, unit)


@dataclass(frozen=True)
class _Stream:
    signal: np.ndarray
    pixels: np.ndarray
    weights: np.ndarray  # one, or one for each sample


def _check_options(n_pixels: int, baseline_length: int, tolerance: float, max_iterations: int) -> None:
    for name, value in (("n_pixels", n_pixels), ("baseline_length", baseline_length)):
        if not isinstance(value, Integral) or not 0 < value < 2**32:
            raise ValueError(f"{name} should be a whole number from 1 to 2**32 - 1, not {value!r}")
    if not (tolerance >= 0 and max_iterations >= 0):
        raise ValueError(f"tolerance and max_iterations should be at least 0, not {tolerance} and {max_iterations}")


def agree(team: Team, fault: str, **shared: Any) -> None:
    """Raise on every rank if any has a fault or differs in `shared`, so that none is left waiting."""
    everyones = team.allgather((fault, shared))
    for rank, (text, _) in enumerate(everyones):
        if text:
            raise ValueError(f"on rank {rank}: {text}" if team.size > 1 else text)
    for name, value in shared.items():
        if any(theirs[name] != value for _, theirs in everyones):
            raise ValueError(f"{name} should be the same on every rank")


def _common_unit(team: Team, signal: Any) -> str | None:
    """Choose the map's unit: K for temperatures, or else the first unit that any rank's signal has."""
    unit = unit_of(signal)
    name = None if unit is None else "K" if unit.is_equivalent("K") else str(unit)
    return next((each for each in team.allgather(name) if each is not None), None)


def _as_streams(signal: Any, pixels: Any, weights: Any, unit: str | None) -> list[_Stream]:
    per_variance = _per_square(unit)
    signal, pixels = as_rows(signal, unit, "signal"), as_rows(pixels, "", "pixels", fill=-1)
    weights = as_rows(1.0 if weights is None else weights, per_variance, "weights", fill=0)
    if len(signal) and np.ndim(signal[0]) == 0:  # one bare stream
        signal, pixels, weights = [signal], [pixels], [weights] if np.size(weights) > 1 else weights
    if not (isinstance(weights, list) or np.ndim(weights)):
        weights = [weights] * len(signal)
    if not len(signal) == len(pixels) == len(weights):
        raise ValueError(f"signal has {len(signal)} streams, but pixels has {len(pixels)} and weights {len(weights)}")
    return [_as_stream(index, *each) for index, each in enumerate(zip(signal, pixels, weights, strict=True))]


def _per_square(unit: str | None) -> str:
    if unit in (None, "K"):
        return "K-2"
    from astropy.units import Unit

    return str(Unit(unit) ** -2)


def as_rows(values: Any, unit: str | None, name: str, fill: Any = np.nan) -> Any:
    """Convert an array to plain numbers in `unit`, with `fill` where it is masked, as `plain` does.

    A list of rows, which may differ in length, is converted row by row.
    """
    is_ragged = isinstance(values, np.ndarray) and values.dtype == object
    if is_ragged or (
        isinstance(values, Sequence) and any(isinstance(row, Sequence) or getattr(row, "ndim", 0) for row in values)
    ):
        return [plain(row, unit, name, fill) for row in values]
    return plain(values, unit, name, fill)


def _as_stream(index: int, signal: np.ndarray, pixels: np.ndarray, weights: Any) -> _Stream:
    signal, pixels, weights = np.asarray(signal), np.asarray(pixels), np.asarray(weights, float)
    if signal.ndim != 1 or pixels.shape != signal.shape or weights.shape not in ((), (1,), signal.shape):
        raise ValueError(
            f"stream {index} should be 1-D with one length, but its signal has the shape {signal.shape}, "
            f"its pixels {pixels.shape} and its weights {weights.shape}"
        )
    if pixels.size and pixels.dtype.kind not in "iu":
        raise ValueError(f"pixels should be integers, not {pixels.dtype}")
    if weights.size and not 0 <= weights.min() <= weights.max() < np.inf:
        raise ValueError(f"stream {index} has missing, infinite or negative weights; give 0 to leave samples out")
    return _Stream(signal, pixels, weights.ravel())


def _as_priors(prior: Any, n_streams: int) -> list[DriftPrior]:
    if prior is None:
        return []
    priors = list(prior) if isinstance(prior, Sequence) else [prior] * n_streams
    if len(priors) != n_streams or not all(isinstance(each, DriftPrior) for each in priors):
        raise ValueError(f"prior should be None, a DriftPrior, or one for each of the {n_streams} streams")
    return priors


def _offset_prior(priors: list[DriftPrior], streams: list[_Stream], chains: Chains, length: int) -> OffsetPrior:
    white = np.array([each.weights[each.weights > 0].mean() if each.weights.any() else 0.0 for each in streams])
    knee = chains.repeat(np.array([each.knee_hz * length / each.sample_rate for each in priors]))
    slope = chains.repeat(np.array([each.slope for each in priors]))
    return OffsetPrior(chains, length * chains.repeat(white) * (chains.cycles_per_offset / knee) ** -slope)


def _compress_streams(
    streams: list[_Stream], first_offsets: np.ndarray, baseline_length: int, n_pixels: int
) -> tuple[Visits, np.ndarray, np.ndarray]:
    """Return the visits, each offset's weighted sum of the signal, and each pixel's sum and hits (pixel, 2)."""
    room = sum(stream.signal.size for stream in streams)  # pages beyond the last visit are never touched
    pixel, weight, by_offset = np.empty(room, np.uint32), np.empty(room), np.zeros(first_offsets[-1])
    starts, by_pixel, n_visits = np.zeros(first_offsets[-1] + 1, np.uint64), np.zeros((n_pixels, 2)), 0
    for index, stream in enumerate(streams):
        signal, pixels = np.require(stream.signal, float, ["C", "W"]), np.require(stream.pixels, np.int64, ["C", "W"])
        weights = np.require(stream.weights, float, ["C", "W"])
        ends = starts[first_offsets[index] + 1 : first_offsets[index + 1] + 1]
        sums = by_offset[first_offsets[index] :], by_pixel
        n_visits = _compress(signal, pixels, weights, baseline_length, n_visits, ends, pixel, weight, *sums)
        if n_visits < 0:
            raise ValueError(f"stream {index} has the pixel {pixels.max()}, but n_pixels is {n_pixels}")
    return Visits(starts, pixel[:n_visits], weight[:n_visits], n_pixels), by_offset, by_pixel


@kernel
def _compress(
    signal: np.ndarray,
    pixels: np.ndarray,
    weights: np.ndarray,
    baseline_length: int,
    n_visits: int,
    ends: np.ndarray,
    pixel: np.ndarray,
    weight: np.ndarray,
    by_offset: np.ndarray,
    by_pixel: np.ndarray,
) -> int:
    """Append one stream's visits, and return the new count, or -1 for a pixel beyond the map."""
    stride = np.uint64(weights.size > 1)
    for offset in range(ends.size):
        last, weight_sum, signal_sum = -1, 0.0, 0.0
        stop = min((offset + 1) * baseline_length, signal.size)
        for sample in range(np.uint64(offset * baseline_length), np.uint64(stop)):
            here, value, share = pixels[sample], signal[sample], weights[sample * stride]
            if here >= len(by_pixel):
                return -1
            if here < 0 or share == 0 or not np.isfinite(value):
                continue
            # No branch on a new pixel: the processor could not predict it.
            n_visits += here != last
            weight_sum, last = weight_sum * np.float64(here == last) + share, here
            visit = np.uint64(n_visits - 1)
            pixel[visit], weight[visit] = here, weight_sum
            signal_sum += share * value
            by_pixel[np.uint64(here), 0] += share * value
            by_pixel[np.uint64(here), 1] += 1
        ends[offset], by_offset[offset] = n_visits, signal_sum
    return n_visits
