"""Each stream's noise, measured on what the sky and the templates leave of it. Power is |DFT|² / N."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from hpcsep.mapmaking.layout import Layout
from hpcsep.mapmaking.offsets import OffsetPrior, chain_length
from hpcsep.numerics.series import robust_sigma

# Frequencies here are log2 of cycles per baseline, in bins of a third of an octave.
_LOWEST, _BINS_PER_OCTAVE, _N_BINS = -16, 3, 72
_BIN_CENTRES = _LOWEST + np.arange(_N_BINS) / _BINS_PER_OCTAVE
_WHITE_FREQUENCY = 1.0  # the noise here stands for all that offsets are too slow to follow
_BLOCKS_PER_BASELINE = 10
_LEAST_DRIFT = 1e-4  # of the white power: a prior that holds the offsets still
_STEPS_MEASURED = 2000
_LEAST_KEPT = 0.05
_SHUFFLED = np.unique([0, *np.geomspace(1, 1024, 25).astype(int)])  # the first mode of each group


@dataclass(frozen=True)
class NoiseModel:
    """Each stream's noise: a white level, and the spectrum of the drifts above it."""

    white_variance: np.ndarray  # (stream,) per sample
    log_drift: np.ndarray  # (stream, bin): the log of the power above the white level

    @classmethod
    def white(cls, variance: np.ndarray) -> "NoiseModel":
        """Make a model with this `variance` (stream,) and next to no drift."""
        return cls(variance, np.log(_LEAST_DRIFT * variance)[:, None] + np.zeros(_N_BINS))

    def power(self, streams: np.ndarray, cycles_per_baseline: np.ndarray) -> np.ndarray:
        """Return the power (stream, frequency) of the listed streams, with the white noise included."""
        bins = np.round(_bin_place(cycles_per_baseline)).astype(int)
        return self.white_variance[streams, None] + np.exp(self.log_drift[streams][:, bins])

    @property
    def fast_excess(self) -> np.ndarray:
        """Each stream's power just too fast for offsets to follow, over its white level."""
        return 1 + np.exp(self.log_drift[:, int(_bin_place(np.array(0.5)))]) / self.white_variance

    def offset_prior(self, layout: Layout) -> OffsetPrior:
        """Turn the drifts' spectra into a prior on the offsets of `layout`."""
        chains = layout.chains
        place = _bin_place(np.maximum(chains.cycles_per_offset, 2.0**_LOWEST))
        lower, stream = place.astype(int), chains.repeat(layout.chain_stream)
        below, above = self.log_drift[stream, lower], self.log_drift[stream, lower + 1]
        return OffsetPrior(chains, layout.baseline_length[stream] * np.exp(-below - (place - lower) * (above - below)))


def _bin_place(cycles_per_baseline: np.ndarray) -> np.ndarray:
    return np.clip((np.log2(cycles_per_baseline) - _LOWEST) * _BINS_PER_OCTAVE, 0, _N_BINS - 1)


def step_variance(samples: np.ndarray) -> float:
    """Estimate the white variance from the steps between samples, in a way that bright sources do not upset."""
    stride = max(samples.size // _STEPS_MEASURED, 1)
    return robust_sigma(samples[1::stride] - samples[:-1:stride]) ** 2 / 2


class Spectra:
    """Each stream's power in bins of frequency, gathered chain by chain."""

    def __init__(self, baseline_length: np.ndarray) -> None:
        self.baseline_length, self.block = baseline_length, np.maximum(baseline_length // _BLOCKS_PER_BASELINE, 1)
        self.power, self.n_modes = np.zeros((2, baseline_length.size, _N_BINS))

    def add(self, stream: int, series: np.ndarray, kept: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        """Add the power of one chain's noise, `series` (sample,), to that of its stream.

        If a fit has taken some of that power, `kept` holds frequencies in cycles per baseline and the share that is
        left at each, and the loss is undone.
        """
        from scipy.fft import dct, prev_fast_len

        block = self.block[stream]
        if series.size < 2 * block:
            return
        n_blocks = prev_fast_len(int(series.size // block))
        means = series[: n_blocks * block].reshape(n_blocks, block) @ np.full(block, 1 / block, series.dtype)
        bins, n_modes = _mode_bins(n_blocks, float(self.baseline_length[stream] / block))
        power = np.bincount(bins, block * dct(means.astype(float), norm="ortho")[1:] ** 2, _N_BINS)
        if kept:
            power = power / np.maximum(np.interp(_BIN_CENTRES, np.log2(kept[0]), kept[1]), _LEAST_KEPT)
        self.power[stream] += power
        self.n_modes[stream] += n_modes


@lru_cache(maxsize=8)
def _mode_bins(n_blocks: int, blocks_per_baseline: float) -> tuple[np.ndarray, np.ndarray]:
    bins = np.round(_bin_place(np.arange(1, n_blocks) * (blocks_per_baseline / (2 * n_blocks)))).astype(int)
    return bins, np.bincount(bins, minlength=_N_BINS)


def fit_noise(
    chains: Iterable[tuple[int, np.ndarray]], baseline_length: np.ndarray, least_variance: np.ndarray
) -> NoiseModel:
    """Measure the spectra of some chains, each given as (stream, series), and fit them with `fit_spectra`."""
    spectra = Spectra(baseline_length)
    for stream, series in chains:
        spectra.add(stream, series)
    return fit_spectra(spectra, least_variance)


def fit_spectra(spectra: Spectra, least_variance: np.ndarray) -> NoiseModel:
    """Fit white noise and a power law to each stream. Its white variance is at least `least_variance` (stream,).

    The model is the average of a grid of knees and slopes, weighted by Whittle's likelihood, so it changes smoothly
    with the data.
    """
    power, n_modes, block, baseline_length = spectra.power, spectra.n_modes, spectra.block, spectra.baseline_length
    shapes, all_modes = _model_shapes(), n_modes.sum(axis=1, keepdims=True)
    log_level = np.log(np.maximum(power @ np.exp(-shapes).T / np.maximum(all_modes, 1), 1e-100))
    misfit = all_modes * log_level + n_modes @ shapes.T
    belief = np.exp(-0.5 * (misfit - misfit.min(axis=1, keepdims=True)))
    belief /= belief.sum(axis=1, keepdims=True)
    spectrum = np.exp(belief @ shapes + np.sum(belief * log_level, axis=1, keepdims=True))

    white_bin = _bin_place(np.minimum(2**_WHITE_FREQUENCY, baseline_length / block / 2)).astype(int)
    fitted = spectrum[np.arange(block.size), white_bin]
    white = np.maximum(fitted, least_variance)
    return NoiseModel(white, np.log(np.maximum(spectrum - fitted[:, None], _LEAST_DRIFT * white[:, None])))


@cache
def _model_shapes() -> np.ndarray:
    """log(1 + (f / knee)^slope): (model, bin)."""
    knee, slope = (each.reshape(-1, 1) for each in np.meshgrid(np.arange(-13, 8, 0.25), np.linspace(-3, -1, 7)))
    return np.log1p(2 ** (slope * (_BIN_CENTRES - knee)))


def surrogates(
    series: np.ndarray, draws: range, seed: int, padding: tuple[int, int] | None = None, trend_power: float = 0.0
) -> Iterator[np.ndarray]:
    """Yield for each of `draws` a series of noise with the spectrum of `series`, by scrambling its cosine modes.

    `series` is first mirrored for `padding` samples before and after. Its slowest mode gets at least `trend_power`.
    """
    from scipy.fft import dct, idct

    before, after = padding or (0, chain_length(series.size) - series.size)
    modes = with_trend(dct(np.pad(series, (before, after), "symmetric"), norm="ortho"), trend_power)
    modes[0] = 0
    for draw in draws:
        yield idct(scrambled(modes, seed, draw), norm="ortho", overwrite_x=True)[before : before + series.size]


def with_trend(modes: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """Return cosine modes (..., mode) in which the slowest has at least this `power` (...,).

    A field rises or sets during a scan, so the airmass takes up the drift's trend and hands it to the map as a
    gradient. The residuals lack that trend, and draws without it would make the gradient seem well known.
    """
    raised, slowest = modes.copy(), modes[..., 1:2]
    raised[..., 1:2] = np.copysign(np.maximum(np.abs(slowest), np.sqrt(power)[..., None]), slowest)
    return raised


def scrambled(modes: np.ndarray, seed: int, draw: int) -> np.ndarray:
    """Give cosine modes (..., mode) random signs, and shuffle the slow ones among their neighbours in frequency.

    Series of one duration and seed are treated alike, so noise that feeds or bands share stays shared. The shuffle
    refills the few modes, at the scan's own frequencies, whose noise the map and the templates have taken up.
    """
    order, factors = _scrambling(modes.shape[-1], seed, draw)
    result = modes * factors
    result[..., : order.size] = result[..., order]
    return result


@lru_cache(maxsize=32)
def _scrambling(n_modes: int, seed: int, draw: int) -> tuple[np.ndarray, np.ndarray]:
    rng, edges = np.random.default_rng([seed, draw]), _SHUFFLED[n_modes >= _SHUFFLED]
    keys = rng.random(_SHUFFLED[-1])[: edges[-1]] + np.repeat(np.arange(edges.size - 1), np.diff(edges))
    bits = np.unpackbits(np.frombuffer(rng.bytes(n_modes // 8 + 1), np.uint8), count=n_modes)
    factors = 1 - 2 * bits.astype(np.float32)
    factors[1:2] = rng.standard_normal()  # With signs alone, the trends of two like scans would often cancel.
    return np.argsort(keys), factors
