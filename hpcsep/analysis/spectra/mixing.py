"""Mode mixing: a survey's edges and uneven depth move power between wavenumbers, which biases a steep spectrum."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from hpcsep.analysis.spectra.beam import Beam
from hpcsep.analysis.spectra.binning import Scales
from hpcsep.analysis.spectra.cross import Cells, Modes

_SLOPES = np.array([0, -1.5, -0.75, -2.25])  # their sums follow any spectrum that is smooth in log k
_STEPS = 4  # of the sky's wavenumber, between two of the map's


@dataclass(frozen=True)
class Mixing:
    """Where on the sky's own plane of wavenumbers each cell's power comes from."""

    across: np.ndarray  # (ring, source ring)
    along: np.ndarray  # (wavenumber, source wavenumber)
    k: np.ndarray  # (source ring, source wavenumber), in 1/Mpc
    kept: np.ndarray  # (source ring, source wavenumber): the power that the filters leave of each source

    @classmethod
    def of(
        cls, modes: Modes, cells: Cells, mode_weight: np.ndarray, beam: Beam, scales: Scales, kept: np.ndarray
    ) -> "Mixing":
        """Work out the mixing from the survey's weights. `kept` is the filters' transfer function in each cell."""
        across, per_arcmin = _across(modes, mode_weight, beam)
        along = _along(modes)
        k = np.hypot(
            scales.across(per_arcmin)[:, None], scales.along(np.arange(along.shape[1]) * cells.cycles_per_ghz[1] / 2)
        )
        ring = np.clip(np.digitize(per_arcmin, cells.edges_per_arcmin) - 1, 0, len(kept) - 1)
        wavenumber = np.minimum(np.arange(along.shape[1]) // 2, kept.shape[1] - 1)
        return cls(across, along, k, np.maximum(kept, 1e-3)[np.ix_(ring, wavenumber)])

    def seen(self, power: np.ndarray) -> np.ndarray:
        """Return what each cell (ring, wavenumber) measures of a sky with `power` at `k`, relative to a white sky."""
        return (self.across @ (self.kept * power) @ self.along.T) / (self.across @ self.kept @ self.along.T)

    def unmixing(self, shares: np.ndarray, k: np.ndarray, noise_error: np.ndarray) -> np.ndarray:
        """Return the matrix that turns the bins' estimates into the power at their `k`. See `Bandpowers.shares`.

        A full inversion would multiply the noise wherever bins are narrower than the window. So a sum of power laws is
        fitted to the bins, and each is moved by what mixing does to that sum. That is linear in the data.
        """
        slopes = _SLOPES[: max((k.size + 1) // 2, min(k.size, 2))]
        seen = np.transpose([np.sum(shares * self.seen(self.k**slope), axis=(1, 2)) for slope in slopes])
        weight = 1 / noise_error if noise_error.all() else np.ones(k.size)
        fit = np.linalg.pinv(seen * weight[:, None]) * weight
        return np.eye(k.size) + (k[:, None] ** slopes - seen) @ fit


def _across(modes: Modes, mode_weight: np.ndarray, beam: Beam) -> tuple[np.ndarray, np.ndarray]:
    """(ring, source ring), and the source rings' cycles per arcmin."""
    rings, side = modes.rings, max(modes.rings.shape)
    along_x = fft.rfftfreq(rings.shape[1])
    cycles = np.hypot(fft.fftfreq(rings.shape[0])[:, None], along_x)
    cycles[0, 0] = 0.33 / side  # the mean stands for all the waves that are longer than the map
    source = np.unique(np.round(cycles.ravel() * side * _STEPS), return_inverse=True)[1]
    power = rings.white_power(beam) * np.where((along_x > 0) & (along_x < 0.5), 2, 1)
    overlap = fft.irfft2(modes.window_power, rings.shape)
    spread = (np.maximum(fft.rfft2(pattern * overlap).real, 0) for pattern in rings.patterns(mode_weight))
    matrix = np.array([np.bincount(source, (each * power).ravel()) for each in spread])
    return matrix, np.bincount(source, cycles.ravel()) / np.bincount(source) / rings.pixel_arcmin


def _along(modes: Modes) -> np.ndarray:
    """(wavenumber, source wavenumber). The sources are twice as close, as the sky goes on beyond the band."""
    n, windows = modes.n_planes, fft.fft(modes.plane_weight, 2 * modes.n_planes)
    power = np.maximum(np.sum(windows * (modes.pairs @ windows).conj(), axis=0).real, 0)
    cell, source = 2 * np.arange(n // 2 + 1)[:, None], np.arange(n + 1)
    return (power[(cell - source) % (2 * n)] + power[(cell + source) % (2 * n)]) * np.where(source % n, 1, 0.5)
