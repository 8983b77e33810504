"""Plain binning, for a plane whose noise turns out white: the limit of the destriper when its prior allows no drift."""

import numpy as np

from hpcsep.mapmaking.streams import PlaneData, Streams
from hpcsep.mapmaking.visits import inverse
from hpcsep.numerics.jit import kernel
from hpcsep.parallel.pixels import PixelExchange

_LONG_BLOCK = 8  # baselines
_NOMINAL_SAMPLES = 30  # how many samples the instrument's own noise level counts for beside the measured one
_SIGMAS = 6.0
_HARMLESS_EXCESS = 1.05


def bin_if_white(
    streams: Streams, plane: PlaneData, exchange: PixelExchange, baseline_seconds: float
) -> np.ndarray | None:
    """Bin a plane into its map, weight and hits (3, pixel), or return None if its streams drift.

    The test compares the residual's means over a baseline, eight baselines and a whole stream with white noise. All
    ranks must call this together.
    """
    weight = inverse(plane.variance)
    sky, pixel_weight, _ = bin_plane(streams, plane, weight, exchange)
    lengths = np.maximum(np.round(baseline_seconds * streams.sample_rate_hz), 1).astype(np.int64)
    scatter, blocks = np.zeros((3, len(streams))), np.zeros((2, len(streams), 3))
    arrays = plane.values, streams.pixel, streams.flags, streams.starts, plane.flag_bit, weight
    _scatter(*arrays, lengths, sky, inverse(pixel_weight), scatter, blocks)

    squares, n_samples, per_weight = scatter
    freedom = n_samples - per_weight * weight  # each sample has helped to set its own pixel
    variance = (squares + _NOMINAL_SAMPLES * plane.variance) / (np.maximum(freedom, 0) + _NOMINAL_SAMPLES)
    variance = np.maximum(variance, plane.variance / 4)
    chi2, n_blocks = blocks[0] * inverse(variance)[:, None], blocks[1]
    pooled = np.concatenate([chi2.sum(axis=0), n_blocks.sum(axis=0), [is_excess(chi2, n_blocks).sum()]])
    exchange.team.reduce(pooled)
    if pooled[6] or is_excess(pooled[:3], pooled[3:6]).any():
        return None
    return bin_plane(streams, plane, inverse(variance), exchange)


def is_excess(chi2: np.ndarray, freedom: np.ndarray, sigmas: float = _SIGMAS) -> np.ndarray:
    """Tell whether a chi-square is too large both to be chance (after Wilson and Hilferty) and to be harmless."""
    freedom = np.maximum(freedom, 1)
    spread = 2 / (9 * freedom)
    return chi2 > freedom * np.maximum((1 - spread + sigmas * np.sqrt(spread)) ** 3, _HARMLESS_EXCESS)


def bin_plane(streams: Streams, plane: PlaneData, weight: np.ndarray, exchange: PixelExchange) -> np.ndarray:
    """Bin a plane into its mean, weight and hits (3, pixel), with one `weight` for each stream.

    All ranks must call this together.
    """
    sums = np.zeros((3, exchange.size))
    _bin(plane.values, streams.pixel, streams.flags, streams.starts, plane.flag_bit, weight, sums)
    sums = exchange.total(sums)
    sums[0] *= inverse(sums[1])
    return sums


@kernel
def _bin(
    values: np.ndarray,
    pixel: np.ndarray,
    flags: np.ndarray,
    starts: np.ndarray,
    flag_bit: np.ndarray,
    weight: np.ndarray,
    sums: np.ndarray,
) -> None:
    for stream in range(weight.size):
        share, bit = weight[stream], flag_bit[stream]
        if share == 0:
            continue
        for sample in range(np.uint64(starts[stream]), np.uint64(starts[stream + 1])):
            if pixel[sample] >= 0 and not flags[sample] & bit:
                here = np.uint32(pixel[sample])
                sums[0, here] += share * values[sample]
                sums[1, here] += share
                sums[2, here] += 1


@kernel
def _scatter(
    values: np.ndarray,
    pixel: np.ndarray,
    flags: np.ndarray,
    starts: np.ndarray,
    flag_bit: np.ndarray,
    weight: np.ndarray,
    lengths: np.ndarray,
    sky: np.ndarray,
    per_weight: np.ndarray,
    scatter: np.ndarray,
    blocks: np.ndarray,
) -> None:
    """Per stream, the residual's squares and count, and Σ sum² / count over baselines, long blocks and the whole."""
    for stream in range(weight.size):
        if weight[stream] == 0:
            continue
        bit, stop, length = flag_bit[stream], starts[stream + 1], lengths[stream]
        open_sums, open_counts = np.zeros(3), np.zeros(3)
        for index, start in enumerate(range(starts[stream], stop, length)):
            total, squares, count, leverage = 0.0, 0.0, 0.0, 0.0
            for sample in range(np.uint64(start), np.uint64(min(start + length, stop))):
                if pixel[sample] >= 0 and not flags[sample] & bit:
                    residual = values[sample] - sky[np.uint32(pixel[sample])]
                    total, squares, count = total + residual, squares + residual * residual, count + 1
                    leverage += per_weight[np.uint32(pixel[sample])]
            scatter[0, stream] += squares
            scatter[1, stream] += count
            scatter[2, stream] += leverage
            n_closing = 3 if start + length >= stop else 2 if (index + 1) % _LONG_BLOCK == 0 else 1
            for scale in range(3):
                open_sums[scale] += total
                open_counts[scale] += count
                if scale < n_closing and open_counts[scale]:
                    blocks[0, stream, scale] += open_sums[scale] ** 2 / open_counts[scale]
                    blocks[1, stream, scale] += 1
                    open_sums[scale] = open_counts[scale] = 0.0
