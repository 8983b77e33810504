"""The prior on the offsets.

A chain is a stretch of offsets at equal steps in time. In its cosine modes a stationary prior is diagonal, and so,
nearly, is the offsets' own weight: the solver works on those modes, where both the prior and the preconditioner are
products. Cosines, unlike Fourier modes, do not tie a chain's end to its start.
"""

from itertools import pairwise

import numpy as np

from hpcsep.mapmaking.visits import sum_ranges

_LONG_RUN = 2048  # Gathering this many offsets costs more than a transform of their own.


def chain_length(n_offsets: int) -> int:
    """Round a number of offsets up to a length that transforms fast. The few that are added stay empty."""
    from scipy.fft import next_fast_len

    return int(next_fast_len(n_offsets))


def offsets_in(n_samples: int, baseline_length: int) -> int:
    """Return the number of offsets in a chain that spans `n_samples`, after `chain_length` has rounded it up."""
    return chain_length(int(-(-n_samples // baseline_length)))


class Chains:
    """Transforms between offsets and modes. Both lie chain after chain, in arrays of one length."""

    def __init__(self, starts: np.ndarray) -> None:
        """`starts` holds each chain's first offset, and then the number of offsets."""
        self.starts = starts.astype(np.int64)
        self.lengths = np.diff(self.starts)
        # A long run of chains of one length is transformed where it lies, and the others are gathered by length.
        self._runs: list[tuple[slice, int]] = []
        is_gathered = self.lengths > 0
        for first, stop in pairwise(np.flatnonzero(np.diff(self.lengths, prepend=-1, append=-1))):
            if self.starts[stop] - self.starts[first] >= _LONG_RUN:
                self._runs.append((slice(self.starts[first], self.starts[stop]), int(self.lengths[first])))
                is_gathered[first:stop] = False
        self._groups = [
            self.starts[:-1][is_gathered & (self.lengths == length), None] + np.arange(length)
            for length in np.unique(self.lengths[is_gathered])
        ]

    def repeat(self, per_chain: np.ndarray) -> np.ndarray:
        """Repeat each chain's value for every one of its offsets."""
        return np.repeat(per_chain, self.lengths)

    @property
    def cycles_per_offset(self) -> np.ndarray:
        """The frequency of each mode."""
        return (np.arange(self.starts[-1]) - self.repeat(self.starts[:-1])) / self.repeat(2.0 * self.lengths)

    def mean(self, per_offset: np.ndarray) -> np.ndarray:
        """Return each chain's mean of `per_offset`, repeated for every one of its offsets."""
        return self.repeat(sum_ranges(per_offset, self.starts) / np.maximum(self.lengths, 1))

    def to_modes(self, offsets: np.ndarray) -> np.ndarray:
        """Transform each chain's offsets to its cosine modes. The transform is orthonormal."""
        return self._transform(offsets, kind=2)

    def to_offsets(self, modes: np.ndarray) -> np.ndarray:
        """Transform each chain's cosine modes back to its offsets."""
        return self._transform(modes, kind=3)

    def _transform(self, values: np.ndarray, kind: int) -> np.ndarray:
        from scipy.fft import dct

        transformed = np.empty_like(values)
        for run, length in self._runs:
            transformed[run] = dct(values[run].reshape(-1, length), kind, norm="ortho").ravel()
        for group in self._groups:
            transformed[group] = dct(values[group], kind, norm="ortho", overwrite_x=True)
        return transformed


class OffsetPrior:
    """The inverse variance of each mode. A chain's mean is always left free."""

    def __init__(self, chains: Chains, precision: np.ndarray) -> None:
        self.chains = chains
        self.precision = np.where(chains.cycles_per_offset > 0, precision, 0.0)
