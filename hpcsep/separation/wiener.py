"""The Wiener filter of flagged series that are sums of power-law components, by preconditioned CG.

It solves the dual form on the good samples W: u = (W S Wᵀ + N)⁻¹ W y, and each component is its own S Wᵀ u. S is
applied as a Toeplitz matrix through zero-padded FFTs, so the ends of a scan never meet. Each series also has a free
constant, which normalisation removed; it is marginalised by keeping u free of it.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcsep.numerics import fft
from hpcsep.numerics.cg import SolverReport, conjugate_gradient
from hpcsep.numerics.jit import kernel
from hpcsep.separation.priors import GainPrior

# A power law is flat below one over this many scan lengths, which gives it a finite covariance.
FLAT_BELOW_SCANS = 4
TOLERANCE = 1e-6
MAX_ITERATIONS = 1000
_FREQUENCY_STEPS = 256


@dataclass(frozen=True)
class Component:
    """A random series with the spectrum `prior`, which enters series i of the data with the factor `mixing[i]`."""

    mixing: np.ndarray
    prior: GainPrior


@dataclass(frozen=True)
class WienerFit:
    """The random series and the constants that the Wiener filter found, and how its solve ended."""

    components: np.ndarray  # (component, sample), through the gaps too
    constants: np.ndarray  # (series,)
    report: SolverReport


@lru_cache(maxsize=16)
def _smooth_law(slope: float, length: int, n_samples: int) -> np.ndarray:
    """P = (cycles per sample)^slope, flattened for a scan of `n_samples`, at the modes of a transform of `length`."""
    return np.maximum(np.fft.rfftfreq(length), 1 / (FLAT_BELOW_SCANS * n_samples)) ** slope


@lru_cache(maxsize=32)
def _unit_spectra(slope: float, n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of the padded Toeplitz matrix for P = (cycles per sample)^slope, and the law itself."""
    long, padded = fft.transform(2 * FLAT_BELOW_SCANS * n_samples), fft.transform(2 * n_samples)
    covariance = long.inverse(_smooth_law(slope, long.length, n_samples), padded.length // 2 + 1)
    wrapped = np.concatenate([covariance, covariance[-2:0:-1]])
    return padded.forward(wrapped).real.copy(), _smooth_law(slope, padded.length, n_samples)


@lru_cache(maxsize=32)
def _frequency_steps(n_modes: int) -> tuple[np.ndarray, np.ndarray]:
    """Edges and middles of log-spaced runs of modes, over each of which a power law hardly changes."""
    edges = np.unique(np.append(0, np.geomspace(1, n_modes, _FREQUENCY_STEPS).round().astype(np.int64)))
    return edges, (edges[:-1] + edges[1:] - 1) // 2


@kernel
def _mix_by_step(matrices: np.ndarray, edges: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Apply one real matrix per run of modes; `modes` holds real and imaginary parts side by side."""
    mixed = np.zeros_like(modes)
    for step in range(len(matrices)):
        start, stop = 2 * edges[step], 2 * edges[step + 1]
        for i in range(len(modes)):
            target = mixed[i, start:stop]
            for j in range(len(modes)):
                factor, source = matrices[step, i, j], modes[j, start:stop]
                for k in range(stop - start):
                    target[k] += factor * source[k]
    return mixed


@kernel
def _through_components(mixing: np.ndarray, spectra: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Σ m S mᵀ over the components, applied to `modes`. Most components enter few of the series."""
    mixed, component = np.zeros_like(modes), np.empty(modes.shape[1])
    for column in range(mixing.shape[1]):
        component[:] = 0
        for row in np.flatnonzero(mixing[:, column]):
            factor, source = mixing[row, column], modes[row]
            for k in range(component.size):
                component[k] += factor * source[k]
        spectrum = spectra[column]
        for k in range(spectrum.size):
            component[2 * k] *= spectrum[k]
            component[2 * k + 1] *= spectrum[k]
        for row in np.flatnonzero(mixing[:, column]):
            factor, target = mixing[row, column], mixed[row]
            for k in range(component.size):
                target[k] += factor * component[k]
    return mixed


class _OneSeries:
    """`_WhitenedModel` for one series and one component, which need no mixing of modes between the transforms."""

    def __init__(self, noise_variance: np.ndarray, components: list[Component], n_samples: int, rate_hz: float) -> None:
        self.mixing = components[0].mixing[:, None] / np.sqrt(noise_variance)
        prior = components[0].prior
        exact, law = _unit_spectra(prior.slope, n_samples)
        scale = self.mixing.item() ** 2 * float(prior.power(np.array(rate_hz), rate_hz))
        # The preconditioner needs little padding, and float32 will do for it unless the spectrum is very steep.
        rough = np.float32 if scale * law[0] < 1e5 else np.float64
        self._exact, self._rough = fft.transform(2 * n_samples), fft.transform(n_samples + n_samples // 16, rough)
        self._response = self._exact.as_response(1 + scale * exact)
        law = _smooth_law(prior.slope, self._rough.length, n_samples)
        self._inverse_response = self._rough.as_response(1 / (1 + scale * law))

    def components(self, dual: np.ndarray) -> np.ndarray:
        return (self.covariance(dual) - dual) / (self.mixing.item() or 1)

    def covariance(self, dual: np.ndarray) -> np.ndarray:
        return self._exact.convolve(dual, self._response)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        return self._rough.convolve(residual, self._inverse_response)


class _WhitenedModel:
    """The data's covariance and its circulant inverse, in units of each series' white noise."""

    def __init__(self, noise_variance: np.ndarray, components: list[Component], n_samples: int, rate_hz: float) -> None:
        self._n_samples, self._transform = n_samples, fft.transform(2 * n_samples)
        self.mixing = np.array([each.mixing for each in components]).T / np.sqrt(noise_variance)[:, None]
        scales = np.array([each.prior.power(np.array(rate_hz), rate_hz) for each in components])
        spectra = [_unit_spectra(each.prior.slope, n_samples) for each in components]
        self._toeplitz = scales[:, None] * np.array([exact for exact, _ in spectra])
        # As for one series, the preconditioner needs little padding.
        self._rough = fft.transform(n_samples + n_samples // 16)
        self._edges, middles = _frequency_steps(self._rough.length // 2 + 1)
        laws = [_smooth_law(each.prior.slope, self._rough.length, n_samples) for each in components]
        power = scales * np.array([law[middles] for law in laws]).T
        self._inverse = np.linalg.inv((self.mixing * power[:, None]) @ self.mixing.T + np.eye(len(self.mixing)))

    def _component_modes(self, dual: np.ndarray) -> np.ndarray:
        modes = (self.mixing.T @ self._transform.forward(dual).view(float)).view(complex)
        modes *= self._toeplitz
        return modes

    def components(self, dual: np.ndarray) -> np.ndarray:
        return self._transform.inverse(self._component_modes(dual), self._n_samples)

    def covariance(self, dual: np.ndarray) -> np.ndarray:
        modes = _through_components(self.mixing.copy(), self._toeplitz, self._transform.forward(dual).view(float))
        return dual + self._transform.inverse(modes.view(complex), self._n_samples)

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        modes = _mix_by_step(self._inverse, self._edges, self._rough.forward(residual).view(float))
        return self._rough.inverse(modes.view(complex), self._n_samples)


def wiener_filter(
    data: np.ndarray, good: np.ndarray, noise_variance: np.ndarray, components: list[Component], sample_rate_hz: float
) -> WienerFit:
    """Find the most probable values of the random series that make up some flagged, noisy data.

    Parameters
    ----------
    data, good
        The measured series, and which of their samples count. Both have the shape (series, sample).
    noise_variance
        The white variance per sample of each series. A series of infinite variance is ignored.
    components
        The random series to be found, each with its spectrum and its share in each measured series.
    sample_rate_hz
        The sample rate.

    Returns
    -------
    WienerFit
        The components at every sample, flagged or not, and each measured series' constant.
    """
    n_samples, constants = data.shape[1], np.zeros(len(data))
    live = np.isfinite(noise_variance) & good.any(axis=1)
    if not live.any():
        return WienerFit(np.zeros((len(components), n_samples)), constants, SolverReport(reason="zero right-hand side"))
    seen = [Component(each.mixing[live], each.prior) for each in components]
    kind = _OneSeries if live.sum() == len(components) == 1 else _WhitenedModel
    model = kind(noise_variance[live], seen, n_samples, sample_rate_hz)
    sigma, flagged = np.sqrt(noise_variance[live])[:, None], np.nonzero(~good[live])
    n_good = good[live].sum(axis=1, keepdims=True)

    def mean_of_good(series: np.ndarray) -> np.ndarray:
        series[flagged] = 0
        return series.sum(axis=1, keepdims=True) / n_good

    def centred(series: np.ndarray) -> np.ndarray:
        series -= mean_of_good(series)
        series[flagged] = 0
        return series

    dual, report = conjugate_gradient(
        lambda series: centred(model.covariance(series)),
        centred(data[live] / sigma),
        lambda series: centred(model.precondition(series)),
        tolerance=TOLERANCE,
        max_iterations=MAX_ITERATIONS,
    )
    solved = model.components(dual)
    constants[live] = mean_of_good(data[live] - sigma * np.dot(model.mixing, solved))[:, 0]
    return WienerFit(solved, constants, report)


def error_covariance(
    noise_variance: np.ndarray, components: list[Component], n_samples: int, sample_rate_hz: float
) -> np.ndarray:
    """Return the covariance (component, component) of the filter's errors per sample, away from gaps and ends."""
    edges, middles = _frequency_steps(n_samples // 2 + 1)
    frequency_hz = np.maximum(middles, 1) * sample_rate_hz / n_samples
    root = np.sqrt([each.prior.power(frequency_hz, sample_rate_hz) for each in components]).T
    mixing = np.array([each.mixing for each in components]).T
    information = mixing.T @ (mixing / noise_variance[:, None])
    scale = root[:, :, None] * root[:, None, :]
    spectra = scale * np.linalg.inv(np.eye(len(components)) + scale * information)
    return np.average(spectra, axis=0, weights=np.diff(edges))
