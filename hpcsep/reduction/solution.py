"""What the scans of one feed in one observation share: the prior that they are solved under, and the leak."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from hpcsep.io.atomic import read_json, write_json
from hpcsep.io.priors import StoredPrior
from hpcsep.job.reduce_settings import SeparationSettings
from hpcsep.separation.prior_fit import fit_prior
from hpcsep.separation.priors import FeedPrior, GainPrior
from hpcsep.separation.selfcal import Leak, fit_leak
from hpcsep.separation.spectra import GainSpectra

_FORMAT = ("hpcsep-solution", 1)
FIT_ERRORS = (np.linalg.LinAlgError, ArithmeticError)


@dataclass(frozen=True)
class FeedSolution:
    """One feed's gain prior and leak in one observation. A `note` is copied into the records of its units."""

    prior: FeedPrior | None
    leak: Leak
    note: str = ""


def as_stored(prior: FeedPrior, scans: int = 0, added: bool = False) -> StoredPrior:
    """Convert a prior to the form in which it is written to a file.

    `scans` is the number of scans that it was fitted on, and `added` says that its feed joined priors already frozen.
    """
    laws = [(part.power_at_1hz, part.slope) for part in (prior.total, prior.shared, prior.own)]
    return StoredPrior(prior.total.sample_rate or 0.0, laws[0], laws[1], laws[2], scans, added)


def from_stored(stored: StoredPrior, own_share: float = 1.0) -> FeedPrior:
    """Convert a stored prior back. One that has only a total is split by `own_share`, as in `FeedPrior.split`."""
    total = GainPrior(*stored.total, stored.sample_rate_hz)
    if not (stored.shared and stored.own):
        return FeedPrior.split(total, own_share)
    return FeedPrior(total, *(GainPrior(*law, stored.sample_rate_hz) for law in (stored.shared, stored.own)))


def fittable(spectra: list[GainSpectra], self_calibrate: bool) -> list[GainSpectra]:
    """Return those of the units' spectra on which, each taken alone, the fit of a prior does not fail."""
    kept = []
    for each in spectra:
        with suppress(*FIT_ERRORS):
            fit_prior([[each]], self_calibrate=self_calibrate)
            kept.append(each)
    return kept


def solve_feed(
    settings: SeparationSettings, stored: StoredPrior | None, spectra: list[GainSpectra], n_sidebands: int
) -> FeedSolution:
    """Find the prior and the leak under which one feed's scans of an observation are to be solved.

    Parameters
    ----------
    settings
        The job's `separation` table.
    stored
        The feed's stored prior, if it has one. Whatever this does not tell is fitted on `spectra`.
    spectra
        The cross-spectra of the feed's units. Any on which the fit fails are left out.
    n_sidebands
        The number of the feed's sidebands.

    Returns
    -------
    FeedSolution
        Its note tells of a missing prior or a fit that failed.
    """
    with suppress(*FIT_ERRORS):
        return _solve_feed(settings, stored, spectra, n_sidebands)
    with suppress(*FIT_ERRORS):
        solution = _solve_feed(settings, stored, kept := fittable(spectra, settings.self_calibrate), n_sidebands)
        note = f"self-calibration failed, and was repeated on {len(kept)} of this feed's {len(spectra)} scans"
        return replace(solution, note="; ".join(filter(None, [solution.note, note])))
    prior = from_stored(stored) if stored and settings.prior != "none" else None
    return FeedSolution(prior, Leak.none(n_sidebands), "self-calibration failed, so no leak is corrected")


def _solve_feed(
    settings: SeparationSettings, stored: StoredPrior | None, spectra: list[GainSpectra], n_sidebands: int
) -> FeedSolution:
    if not settings.fits_gain:
        return FeedSolution(None, Leak.none(n_sidebands))
    wants_prior, local = settings.prior != "none", None
    if not (stored and stored.shared) and (wants_prior or settings.self_calibrate):
        local = fit_prior([spectra], self_calibrate=settings.self_calibrate)
    prior = from_stored(stored, local.own_share if local else 1.0) if stored else local
    leak = fit_leak(spectra, prior) if settings.self_calibrate and prior and spectra else Leak.none(n_sidebands)
    note = ""
    if wants_prior and not stored:
        note = "this feed has no stored prior, so " + ("one was fitted on this file" if prior else "none is used")
    return FeedSolution(prior if wants_prior else None, leak, note)


def write_solutions(path: Path, solutions: dict[int, FeedSolution]) -> None:
    """Write an observation's solutions by feed. An existing file is kept, so that a resumed run solves alike."""
    feeds = {
        feed: [
            each.prior and asdict(as_stored(each.prior)),
            each.leak.share.tolist(),
            each.leak.error.tolist(),
            each.note,
        ]
        for feed, each in solutions.items()
    }
    write_json(path, *_FORMAT, {"feeds": feeds}, replace=False)


def read_solutions(path: Path) -> dict[int, FeedSolution] | None:
    """Read an observation's solutions by feed, or return None if the file is missing or damaged."""
    if (content := read_json(path, *_FORMAT)) is None:
        return None
    return {
        int(feed): FeedSolution(
            prior and from_stored(StoredPrior(**prior)), Leak(np.array(share), np.array(error)), note
        )
        for feed, (prior, share, error, note) in content["feeds"].items()
    }
