"""Each stream's noise, measured on what the sky and the templates leave of it. Power is |DFT|² / N."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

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


@dataclass(frozen=True)
class NoiseModel:
    white_variance: np.ndarray  # (stream,) per sample
    log_drift: np.ndarray  # (stream, bin): the log of the power above the white level

    @property
    def fast_excess(self) -> np.ndarray:
        """The power just too fast for offsets to follow, over the white level."""
        return 1 + np.exp(self.log_drift[:, int(_bin_place(np.array(0.5)))]) / self.white_variance

    def offset_prior(self, layout: Layout) -> OffsetPrior:
        chains = layout.chains
        place = _bin_place(np.maximum(chains.cycles_per_offset, 2.0**_LOWEST))
        lower, stream = place.astype(int), chains.repeat(layout.chain_stream)
        below, above = self.log_drift[stream, lower], self.log_drift[stream, lower + 1]
        return OffsetPrior(chains, layout.baseline_length[stream] * np.exp(-below - (place - lower) * (above - below)))


def _bin_place(cycles_per_baseline: np.ndarray) -> np.ndarray:
    return np.clip((np.log2(cycles_per_baseline) - _LOWEST) * _BINS_PER_OCTAVE, 0, _N_BINS - 1)


def step_variance(samples: np.ndarray) -> float:
    """The white noise that the steps between samples imply, whatever bright sources lie among them."""
    stride = max(samples.size // _STEPS_MEASURED, 1)
    return robust_sigma(samples[1::stride] - samples[:-1:stride]) ** 2 / 2


def fit_noise(
    chains: Iterable[tuple[int, np.ndarray]], baseline_length: np.ndarray, least_variance: np.ndarray
) -> NoiseModel:
    """Fit white noise and a power law to each stream, from the (stream, series) of its chains.

    The model is the average of a grid of knees and slopes, weighted by Whittle's likelihood, so it changes smoothly
    with the data.
    """
    block = np.maximum(baseline_length // _BLOCKS_PER_BASELINE, 1)
    power, n_modes = np.zeros((2, block.size, _N_BINS))
    for stream, series in chains:
        _add_spectrum(series, block[stream], baseline_length[stream], power[stream], n_modes[stream])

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


def _add_spectrum(series: np.ndarray, block: int, baseline_length: int, power: np.ndarray, n_modes: np.ndarray) -> None:
    from scipy.fft import dct, prev_fast_len

    if series.size < 2 * block:
        return
    n_blocks = prev_fast_len(int(series.size // block))
    means = series[: n_blocks * block].reshape(n_blocks, block) @ np.full(block, 1 / block)
    bins = np.round(_bin_place(np.arange(1, n_blocks) * (baseline_length / (2 * n_blocks * block)))).astype(int)
    power += np.bincount(bins, block * dct(means, norm="ortho")[1:] ** 2, _N_BINS)
    n_modes += np.bincount(bins, minlength=_N_BINS)


def surrogates(series: np.ndarray, n_draws: int, seed: int) -> Iterator[np.ndarray]:
    """Noise with the spectrum of `series`: its cosine modes, with random signs.

    Series of one length and seed get the same signs, so noise that feeds or bands share stays shared.
    """
    from scipy.fft import dct, idct

    padded = np.pad(series, (0, chain_length(series.size) - series.size), "symmetric")
    modes = dct(padded, norm="ortho")
    modes[0] = 0
    for draw in range(n_draws):
        flipped = np.random.default_rng([seed, draw]).integers(2, size=modes.size, dtype=bool)
        yield idct(np.where(flipped, -modes, modes), norm="ortho")[: series.size]
