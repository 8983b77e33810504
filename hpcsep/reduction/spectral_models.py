"""What a unit's bands hold once its gain is dealt with: one class for each choice of `separation.model`."""

import numpy as np

from hpcsep.job import Job
from hpcsep.numerics.airmass import airmass_at
from hpcsep.numerics.cg import SolverReport
from hpcsep.numerics.series import segment_slices
from hpcsep.reduction.condensed import Bins, UnitSeries
from hpcsep.reduction.solution import FeedSolution
from hpcsep.separation import atmosphere, linear
from hpcsep.separation.joint import Terms, fit_joint
from hpcsep.separation.priors import FeedPrior
from hpcsep.separation.shapes import SpectralShapes
from hpcsep.separation.summary import Summary


class SpectralModel:
    """The calibrated data as they are, with no gain taken out. Subclasses change the steps that they need to.

    A model has four terms, each a spectrum times a time series. Here they are the gain, the continuum, its slope, and
    the continuum that a wrong Tsys leaks into the gain.
    """

    def __init__(self, job: Job) -> None:
        self.job = job

    def unwanted_channels(self, tsys_k: np.ndarray, frequency_ghz: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Mark those of the `used` channels (channel,) that the model cannot use."""
        return np.zeros(used.size, bool)

    def projections(
        self, shapes: SpectralShapes, tsys_k: np.ndarray, frequency_ghz: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights (4, channel) that give `Sideband.series`, and the spectra (4, channel) of the terms."""
        weights = np.vstack([shapes.estimators, tsys_k * shapes.used / shapes.used.sum()])
        return weights, np.vstack([shapes.shapes, shapes.unique_to_gain])

    def fit(self, summary: Summary, series: UnitSeries, solution: FeedSolution) -> Terms:
        """Fit the terms to a unit. Here the gain is 0, so the continuum and slope take up all that they can."""
        return Terms.given_gain(summary, np.zeros(summary.good.shape), SolverReport())

    def term_series(self, summary: Summary, series: UnitSeries, terms: Terms, leak: np.ndarray) -> np.ndarray:
        """Return the time series that go with the terms' spectra, as float32 (sideband, term, sample)."""
        leaked = (leak / summary.kelvin_per_gain)[:, None] * terms.continuum_k
        return np.stack([terms.gain, terms.continuum_k, terms.slope_k_per_ghz, leaked], axis=1, dtype=np.float32)

    def recipe(self, bins: Bins) -> np.ndarray:
        """Return the factors (bin, 5) on a bin's data and on the four terms' series that give its cleaned value."""
        if self.job.goal.is_spectral:
            return np.column_stack([np.ones(len(bins.band)), np.zeros(bins.shapes_k.shape)])
        recipe = _less_every_term(bins)
        recipe *= [0, 0, -1, -1, 0] if self.job.separation.continuum == "direct" else [1, 1, 0, 0, 0]
        return recipe

    def residual_k(self, series: UnitSeries, term_series: np.ndarray, bins: Bins, bands_k: np.ndarray) -> np.ndarray:
        """Return the channels' mean (sideband, sample) of what the model leaves. `bands_k` are the cleaned bands."""
        modelled = np.einsum("sk,skt->st", series.mean_shapes_k[:, :3].astype(np.float32), term_series[:, :3])
        return (series.extra[:, 1] - modelled) * (series.flags == 0)


def _less_every_term(bins: Bins) -> np.ndarray:
    return np.column_stack([np.ones(len(bins.band)), -bins.shapes_k])


class JointModel(SpectralModel):
    """Gain, continuum and slope are fitted together. A map keeps the continuum, and a cube what all three leave."""

    def fit(self, summary: Summary, series: UnitSeries, solution: FeedSolution) -> Terms:
        """Fit the three terms segment by segment, with a prior on the atmosphere too if the job asks for one."""
        if not summary.informative.any():
            return super().fit(summary, series, solution)
        scope, leak = self.job.separation.gain_scope, solution.leak.share
        if self.job.separation.atmosphere_prior and solution.prior:
            return _fit_with_atmosphere(summary, series, solution.prior.for_scope(scope), leak)
        pieces = segment_slices(series.segment)
        return Terms.joined([fit_joint(summary.cut(piece), solution.prior, scope, leak) for piece in pieces])

    def recipe(self, bins: Bins) -> np.ndarray:
        """Return factors that subtract every term for a cube, and keep the continuum for a map."""
        return _less_every_term(bins) if self.job.goal.is_spectral else super().recipe(bins)


def _fit_with_atmosphere(summary: Summary, series: UnitSeries, gain: FeedPrior, leak: np.ndarray) -> Terms:
    az_deg, el_deg = series.angles_deg[2:].astype(float)
    scan_pattern = np.array([airmass_at(el_deg), np.radians(np.unwrap(az_deg, period=360))])
    following, rest = atmosphere.split_off(summary, scan_pattern)
    pieces = segment_slices(series.segment)
    sky = atmosphere.fit_atmosphere(rest, gain, leak, pieces)
    random = Terms.joined([atmosphere.fit_with_atmosphere(rest.cut(piece), gain, sky, leak) for piece in pieces])
    return random + fit_joint(following, None, "band", leak)


class LinearModel(SpectralModel):
    """A straight line in frequency is taken out of each sample, and with it the gain and most of the continuum."""

    def projections(
        self, shapes: SpectralShapes, tsys_k: np.ndarray, frequency_ghz: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return weights for y, the blend and the line's level and tilt, and the spectra of those last two."""
        weights = np.vstack([shapes.estimators[:2], linear.line_estimators(frequency_ghz, shapes.used)])
        return weights, np.vstack([linear.line_shapes(frequency_ghz, shapes.used), np.zeros((2, tsys_k.size))])

    def fit(self, summary: Summary, series: UnitSeries, solution: FeedSolution) -> Terms:
        """Report the line's level as the gain, with no continuum or slope."""
        nothing = np.zeros(summary.good.shape)
        return Terms(series.extra[:, 0] * summary.good, nothing, nothing, SolverReport())

    def term_series(self, summary: Summary, series: UnitSeries, terms: Terms, leak: np.ndarray) -> np.ndarray:
        """Return the line's level and tilt, and zeros for the other two terms."""
        return np.concatenate([series.extra, np.zeros_like(series.extra)], axis=1)

    def recipe(self, bins: Bins) -> np.ndarray:
        """Return factors that subtract the line."""
        return _less_every_term(bins)

    def residual_k(self, series: UnitSeries, term_series: np.ndarray, bins: Bins, bands_k: np.ndarray) -> np.ndarray:
        """Return the mean of each sideband's cleaned bands, as (sideband, sample)."""
        residual_k = np.zeros(series.flags.shape, np.float32)
        for sideband in np.unique(bins.sideband):
            residual_k[sideband] = bands_k[bins.band[bins.sideband == sideband]].mean(axis=0)
        return residual_k


class MaskedLinearModel(LinearModel):
    """The linear model without the channels of the Tsys spikes, which a straight line cannot follow."""

    def unwanted_channels(self, tsys_k: np.ndarray, frequency_ghz: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Mark the channels of the Tsys spikes."""
        return linear.find_spikes(tsys_k, frequency_ghz, used)


MODELS = {"joint": JointModel, "linear": LinearModel, "linear-masked": MaskedLinearModel, "none": SpectralModel}


def spectral_model(job: Job) -> SpectralModel:
    """Return the model that the job's `separation.model` names."""
    return MODELS[job.separation.model](job)
