"""Fitting power laws to binned cross-spectra by Whittle's likelihood."""

import numpy as np

_MAX_STEPS = 40


def fit_power_laws(
    log_frequency: np.ndarray,
    n_modes: np.ndarray,
    power: np.ndarray,
    known: np.ndarray,
    shapes: list[np.ndarray],
    start: np.ndarray,
    precision: np.ndarray,
    slope_range: tuple[float, float],
) -> np.ndarray:
    """Fit the model `known` + Σ law(f) × shape to cross-spectra, by Fisher scoring.

    Parameters
    ----------
    log_frequency, n_modes
        For each bin, the natural logarithm of its frequency in Hz, and its number of independent modes.
    power
        The measured cross-spectra, as (bin, series, series).
    known, shapes
        The part of the model that is fixed, and the matrix that each law multiplies. All broadcast against `power`.
    start, precision
        The mean and inverse covariance of a Gaussian prior on the parameters. The fit also starts from that mean.
    slope_range
        The lowest and highest slope allowed.

    Returns
    -------
    numpy.ndarray
        The parameters: for each law in turn, the logarithm of its power at 1 Hz and its slope.
    """
    design = np.stack([np.ones_like(log_frequency), log_frequency])
    shape = np.array([np.broadcast_to(each, power.shape) for each in shapes])
    identity, parameters = np.eye(power.shape[1]), start.copy()
    for _ in range(_MAX_STEPS):
        parts = np.exp(parameters.reshape(-1, 2) @ design)[:, :, None, None] * shape
        inverse = np.linalg.inv(parts.sum(axis=0) + known)
        relative, excess = inverse @ parts, inverse @ power - identity
        score = (np.einsum("krij,rji->kr", relative, excess) * n_modes) @ design.T
        overlap = np.einsum("krij,lrji->klr", relative, relative) * n_modes
        fisher = np.einsum("klr,ar,br->kalb", overlap, design, design).reshape(start.size, -1) + precision
        step = np.linalg.solve(fisher, score.ravel() - precision @ (parameters - start))
        previous = parameters
        parameters = parameters + step / max(1.0, np.abs(step[::2]).max(), np.abs(step[1::2]).max() / 0.3)
        parameters[1::2] = parameters[1::2].clip(*slope_range)
        if (parameters - previous) @ fisher @ (parameters - previous) < 1e-3:
            break
    return parameters
