"""Functions of release 0.1.0 that hpcsep itself no longer calls. `_released` serves them under their old names."""

from typing import Any

import numpy as np

from hpcsep.job import Job
from hpcsep.job.map_settings import Map
from hpcsep.mapmaking.destriper import Destriper
from hpcsep.mapmaking.ground import airmass_and_ground
from hpcsep.mapmaking.visits import Visits
from hpcsep.model.scan import ReducedScan
from hpcsep.parallel.team import Team
from hpcsep.reduction.condensed import UnitSeries
from hpcsep.reduction.filters import StandingWaves
from hpcsep.reduction.solution import FeedSolution
from hpcsep.reduction.spectral_models import spectral_model
from hpcsep.separation.joint import Terms
from hpcsep.separation.summary import Summary


class Templates(list[Any]):
    """An airmass and a ground template, as the list that `Destriper` takes. See `airmass_and_ground`."""

    def __init__(
        self,
        visits: Visits,
        stream_starts: np.ndarray,
        airmass: np.ndarray,
        azimuth: np.ndarray,
        ground_variance: np.ndarray,
    ) -> None:
        super().__init__(airmass_and_ground(visits, stream_starts, airmass, azimuth, ground_variance))
        self.stream_starts, self.shape = stream_starts, (len(ground_variance), 1 + ground_variance.shape[1])
        self._visits = visits
        for template in self:
            template.weigh(visits)

    def ground(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the pick-up (stream, bin of azimuth). `amplitudes` (stream, 1 + order) has the airmass's first."""
        return self[1]._pick_up(amplitudes[:, 1:], slice(None))

    def expand(self, offsets: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return the sum of offset, airmass and ground at each visit."""
        values = self._visits.repeat(offsets).astype(float)
        self[0].expand(amplitudes[:, 0].copy(), values)
        self[1].expand(amplitudes[:, 1:].ravel(), values)
        return values

    def project(self, values: np.ndarray, sky: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Fᵀ N⁻¹ (values − P sky), for the offsets and for the templates."""
        weighted = self._visits.weight * (values - sky[self._visits.pixel])
        return self._visits.sum_by_offset(weighted), self._joined(*(each.project(weighted) for each in self))

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        """Solve each template's normal equations for `residual` (stream, 1 + order), as if it were alone."""
        return self._joined(self[0].precondition(residual[:, 0]), self[1].precondition(residual[:, 1:]))

    def _joined(self, airmass: np.ndarray, ground: np.ndarray) -> np.ndarray:
        return np.column_stack([airmass, ground.reshape(self.shape[0], self.shape[1] - 1)])


def is_present(destriper: Destriper, templates: Templates, cleaned: np.ndarray, excess: np.ndarray, team: Team) -> bool:
    """Tell whether the `cleaned` visits still follow azimuth. See `GroundTemplate.is_needed`."""
    return templates[1].is_needed(destriper, cleaned, excess, templates.stream_starts, team)


def prior_variance(amplitudes: np.ndarray, in_use: np.ndarray, team: Team) -> tuple[np.ndarray, float]:
    """Return the prior that the ground's `amplitudes` (stream, order) suggest, and their rms over all ranks."""
    *squares, n_streams = team.reduce(np.append(np.square(amplitudes[in_use]).sum(axis=0), in_use.sum()))
    mean_squares = np.array(squares) / max(n_streams, 1)
    return (mean_squares + amplitudes**2).clip(1e-60), float(mean_squares.sum() ** 0.5)


def pixel_counts(settings: Map) -> tuple[int, int]:
    """Return the rows and columns of the map's stated size, or one pixel if it has none."""
    width, height = (60 * size_deg / settings.pixel_arcmin for size_deg in settings.size_deg or (0, 0))
    return max(round(height), 1), max(round(width), 1)


def fit_terms(job: Job, summary: Summary, streams: UnitSeries, solution: FeedSolution) -> Terms:
    """Fit the terms of the job's model to a unit. See `SpectralModel.fit`."""
    return spectral_model(job).fit(summary, streams, solution)


def model_series(job: Job, summary: Summary, streams: UnitSeries, terms: Terms, leak: np.ndarray) -> np.ndarray:
    """Return the terms' time series (sideband, term, sample). See `SpectralModel.term_series`."""
    return spectral_model(job).term_series(summary, streams, terms, leak)


def remove_standing_waves(job: Job, scan: ReducedScan) -> None:
    """Clean `scan.data_k` in place by PCA, whether or not the job enables it, unless its bands are too wide."""
    pca = StandingWaves(job.model_copy(update={"pca": job.pca.model_copy(update={"enabled": True})}))
    if pca.is_wanted:
        pca.clean_scan(scan)
