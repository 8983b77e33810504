"""Each feed's typical figures."""

from dataclasses import dataclass

import numpy as np

from hpcsep.io.priors import StoredPrior
from hpcsep.report.charts import mean_of_live
from hpcsep.report.tally import Tally


@dataclass(frozen=True)
class FeedFigures:
    """One feed's medians over the sampled units. `hpcsep.report.meanings` explains each."""

    feed: int
    n_units: int
    tsys_k: float
    tsys_scatter: float | None  # rms between the scans, as a share
    tsys_error: float | None  # of one channel, as a share, if the calibration tells
    gain_information: float  # of the sidebands together
    leak: float  # of the sideband where it is largest
    noise_ratio: float
    prior: StoredPrior | None
    chi2: float
    plain_chi2: float
    n_modes: float
    strongest_mode: float | None  # its rms as a fraction of the power, in the units that have modes
    shaped_share: float
    noise_over_unseparated: float | None  # None if no gain was fitted
    untrusted_share: float  # of the units: those that fell back or are in doubt


def feed_figures(tally: Tally, priors: dict[int, StoredPrior]) -> list[FeedFigures]:
    """The figures of each feed that has data, in order. `priors` holds the job's gain priors by feed."""
    rows = []
    for feed, samples in sorted(tally.samples.items()):
        units = [unit for _, unit in samples]
        tsys_k = [mean_of_live(unit.tsys_k) for unit in units]
        ratios = [sum(unit.noise_k) / before for unit in units if (before := sum(unit.unseparated_noise_k))]
        modes = [unit.mode_rms[0] for unit in units if unit.mode_rms]
        figures = FeedFigures(
            feed=feed,
            n_units=tally.done_by_feed[feed],
            tsys_k=float(np.median(tsys_k)),
            tsys_scatter=float(np.std(tsys_k, ddof=1) / np.mean(tsys_k)) if len(units) > 1 else None,
            tsys_error=float(np.median([np.linalg.norm(list(unit.tsys_errors.values())) for unit in units])) or None,
            gain_information=float(np.median([sum(unit.gain_information) for unit in units])),
            leak=float(np.median([max(unit.leak, key=abs, default=0.0) for unit in units])),
            noise_ratio=float(np.median([mean_of_live(unit.noise_ratio) for unit in units])),
            prior=priors.get(feed),
            chi2=float(np.median([unit.fit_chi2 for unit in units])),
            plain_chi2=float(np.median([unit.plain_chi2 for unit in units])),
            n_modes=float(np.median([len(unit.mode_rms) for unit in units])),
            strongest_mode=float(np.median(modes)) if modes else None,
            shaped_share=float(np.median([unit.shaped_share for unit in units])),
            noise_over_unseparated=float(np.median(ratios)) if ratios else None,
            untrusted_share=float(np.mean([bool(unit.fallback or unit.doubt) for unit in units])),
        )
        rows.append(figures)
    return rows


def tsys_error_budget(tally: Tally) -> dict[str, float]:
    """The median fractional error of one channel's Tsys, by origin."""
    errors = [unit.tsys_errors for samples in tally.samples.values() for _, unit in samples]
    origins = dict.fromkeys(origin for each in errors for origin in each)
    return {origin: float(np.median([each.get(origin, 0.0) for each in errors])) for origin in origins}
