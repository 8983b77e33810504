"""Each chain's noise alone: its samples less the sky and the templates, with what the map took up put back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcsep.mapmaking.layout import Layout
from hpcsep.mapmaking.streams import Streams
from hpcsep.mapmaking.templates import Template
from hpcsep.numerics.jit import kernel

_MOST_LEVERAGE = 0.6
_LEAST_SMOOTH_SHARE = 0.3
_NOTABLE_GAPS = 0.05  # the share of a chain above which the noise that fills them is measured on the chain itself
_BLOCKS_PER_BASELINE, _FEWEST_STEPS = 10, 30


@dataclass(frozen=True)
class Residuals:
    """What a fit has left, and what it found."""

    samples: np.ndarray  # data less sky
    drift: np.ndarray  # (visit,) its offset
    templates: Sequence[Template]
    white_variance: np.ndarray  # (stream,)
    per_pixel_weight: np.ndarray  # (pixel,) the inverse of the map's weight
    unmodelled: np.ndarray  # (pixel,) the variance that the sky's own structure gives a visit
    taken_up: np.ndarray | None = None  # (visit,) a draw of the noise that the map took, if one has been made

    def less_templates(self, stream: int, samples: slice) -> np.ndarray:
        """Return some of a stream's samples, less the sky and the templates."""
        left = self.samples[samples].astype(float)
        for template in self.templates:
            left -= template.at_samples(stream, samples)
        return left

    def chains(self, streams: Streams, layout: Layout) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Yield each chain's stream, its visits and its noise at every sample. Gaps and steep pixels are filled in."""
        for stream, visits in layout.each_chain():
            first, count, pixel = layout.first[visits], layout.count[visits], layout.pixel[visits]
            variance, rng = self.white_variance[stream], _generator(streams, stream, first[0])
            smooth = self.unmodelled[pixel] * count < variance
            smooth |= smooth.mean() < _LEAST_SMOOTH_SHARE

            series = np.full(first[-1] + count[-1] - first[0], np.nan, np.float32)
            noise = self.less_templates(stream, slice(first[0], first[0] + series.size))
            if self.taken_up is None:
                restoring = self.drift[visits], *_restoring(self.per_pixel_weight[pixel], variance / count, rng)
            else:
                restoring = self.drift[visits], np.ones(count.size), self.taken_up[visits]
            _keep_noise(noise, first, count * smooth, *restoring, series)
            _fill_gaps(series, variance, layout.baseline_length[stream], rng)
            yield stream, visits, series


def _restoring(
    pixel_variance: np.ndarray, visit_variance: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return a factor on each visit's white noise, and noise to add to it.

    A visit that has a share h of its pixel's weight has lost that share of its variance to the map. Scaling restores
    it; where h is near 1 there is nothing left to scale, and fresh noise takes its place.
    """
    kept = np.clip(1 - pixel_variance / visit_variance, 0, 1)
    boost = 1 / np.maximum(kept, 1 - _MOST_LEVERAGE)
    fresh = np.sqrt(np.maximum(1 - kept * boost, 0) * visit_variance) * rng.standard_normal(kept.size)
    return np.sqrt(boost), fresh


def _generator(streams: Streams, stream: int, sample: int) -> np.random.Generator:
    """Make a generator that depends on the time and place of a chain's first sample, and not on its rank."""
    place = streams.pixels[streams.pixel[sample]], int(streams.x[sample]) + 128, int(streams.y[sample]) + 128
    return np.random.default_rng([streams.seed[stream], sample - streams.starts[stream], *place])


def _fill_gaps(series: np.ndarray, variance: float, baseline_length: int, rng: np.random.Generator) -> None:
    """Replace each NaN by the drift interpolated from both sides, plus white noise."""
    missing = np.isnan(series)
    if not missing.any():
        return
    gaps = np.flatnonzero(missing)
    if gaps.size > _NOTABLE_GAPS * series.size:
        # The last round's variance may be far too high, and in long gaps it would pass itself on to the next.
        variance = _fast_variance(series, max(baseline_length // _BLOCKS_PER_BASELINE, 1)) or variance
    when, level = _block_means(series, missing, series.size - gaps.size, int(baseline_length))
    series[gaps] = np.interp(gaps, when, level) + np.sqrt(variance) * rng.standard_normal(gaps[-1] + 1)[gaps]


def _fast_variance(series: np.ndarray, block: int) -> float:
    """The white noise per sample that the steps between blocks without a NaN imply; 0 if there are too few."""
    steps = np.diff(series[: series.size // block * block].reshape(-1, block).mean(axis=1, dtype=float))
    steps = steps[np.isfinite(steps)]
    return float(block * np.mean(steps**2) / 2) if steps.size >= _FEWEST_STEPS else 0.0


@kernel
def _block_means(series: np.ndarray, missing: np.ndarray, n_good: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean index and the mean value of the good samples, in consecutive blocks of about `length` of them."""
    n_blocks = max(n_good // length, 1)
    when, level, count = np.zeros(n_blocks), np.zeros(n_blocks), np.zeros(n_blocks)
    block = n_seen = 0
    for sample in range(series.size):
        if not missing[sample]:
            block += n_seen * n_blocks >= (block + 1) * n_good
            when[block] += sample
            level[block] += series[sample]
            count[block] += 1
            n_seen += 1
    return when / count, level / count


@kernel
def _keep_noise(
    noise: np.ndarray,
    first: np.ndarray,
    count: np.ndarray,
    drift: np.ndarray,
    scale: np.ndarray,
    fresh: np.ndarray,
    series: np.ndarray,
) -> None:
    for visit in range(first.size):
        total, start = 0.0, first[visit] - first[0]
        for step in range(count[visit]):
            sample = np.uint64(start + step)
            series[sample] = noise[sample]
            total += noise[sample]
        restored = (scale[visit] - 1) * (total / count[visit] - drift[visit]) + fresh[visit]
        for step in range(count[visit]):
            series[np.uint64(start + step)] += restored
