"""3. A five-minute scan of Jupiter: maps of the fit's terms, with and without the prior."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from hpcsep.instruments.comap.telescope import SITE
from hpcsep.model.scan import ReducedScan
from hpcsep.numerics import calibrators
from hpcsep.numerics.astrometry import offsets_deg
from hpcsep.report.figures import colour_bar, draw_map, figure
from hpcsep.separation.shapes import SpectralShapes
from hpcsep.simulation.observation import FeedObservation
from hpcsep.studies.paper.bench import PAPERS_METHOD, Bench, first_scan, response
from hpcsep.studies.table import Findings, Row

_DATE = date(2021, 5, 15)  # at 5.0 au, where its peak is 2 K
_THROW_ARCMIN, _PIXEL_ARCMIN = 15, 1.5
_CASES = {"prior": "With the prior", "no_prior": "Without a prior", "wrong_tsys": "With the prior and a wrong Tsys"}
_TERMS = ("Gain", "Continuum", "Slope × 1 GHz", "Mean |residual|")
_SIDEBAND = 2
_CONTINUUM_LIMIT_K = 0.1


@dataclass(frozen=True)
class Fit:
    """Maps of one reduction's terms about Jupiter, and how much of the planet went into each term."""

    maps_k: np.ndarray  # (term, y, x)
    peak_k: float
    true_peak_k: float
    in_gain: float  # a share of Jupiter
    in_residual: float  # the mean square of such shares, over the channels
    error_k: float  # of the continuum, per sample


def trials(bench: Bench) -> int:
    """Return the number of rasters."""
    return bench.size(4, 2)


def measure(bench: Bench, trial: int) -> list[Fit]:
    """Reduce a raster of Jupiter with the prior, without it, and with the prior and a wrong Tsys."""
    return _observe(bench, trial, 0.0, ("fit", "none")) + _observe(bench, trial, 1.0, ("fit",))


def _observe(bench: Bench, trial: int, vane_error: float, priors: tuple[str, ...]) -> list[Fit]:
    scan = {"scan_seconds": bench.size(300, 60), "pattern": "raster", "throw_deg": _THROW_ARCMIN / 60}
    target = {"source": calibrators.JUPITER, "start_date": _DATE, "elevations_deg": 38}
    with bench.observed(seed=300 + trial, vane_error=vane_error, **scan, **target) as field:
        jobs = [field.reduce(prior, PAPERS_METHOD | {"separation.prior": prior}) for prior in priors]
        feed = field.simulated.truth.feed(1)
        power = np.concatenate([block[_SIDEBAND] for block in feed.blocks()], axis=-1)
        return [_examine(first_scan(job), feed, power) for job in jobs]


def _examine(scan: ReducedScan, feed: FeedObservation, power: np.ndarray, sideband: int = _SIDEBAND) -> Fit:
    """The pipeline's terms, against the raw power that it read and the Jupiter that was put in."""
    start = int(np.searchsorted(feed.mjd, scan.mjd[0]))
    samples, used = slice(start, start + scan.mjd.size), scan.channel_flags[0, sideband] == 0
    tsys_k, ghz = scan.tsys_k[0, sideband], scan.frequency_ghz[sideband]
    terms = np.array([scan.gain[0, sideband], scan.continuum_k[0, sideband], scan.slope_k_per_ghz[0, sideband]])
    model = SpectralShapes.build(tsys_k.astype(float), ghz, used).shapes[:, used].T @ terms
    residual_k = (power[used, samples] / np.median(power[used, samples], axis=1)[:, None] - 1 - model) * tsys_k[
        used, None
    ]
    residual_k -= residual_k.mean(axis=1, keepdims=True)

    jupiter_k = feed.sky_k(sideband, samples).mean(axis=0)
    continuum_k = terms[1] - feed.atmosphere_k(sideband, samples).mean(axis=0)
    continuum_k -= np.median(continuum_k)
    gain_error_k = (terms[0] - feed.gain[sideband, samples]) * scan.gain_to_k[0, sideband]
    # Each channel's residual has a share of Jupiter, and noise that would pass for one.
    noise = np.mean(residual_k**2) / (jupiter_k.var() * jupiter_k.size)
    in_residual = np.mean(response(residual_k, jupiter_k) ** 2) - noise

    east, north = 60 * np.array(
        offsets_deg(scan.ra_deg[0], scan.dec_deg[0], *calibrators.position_deg("jupiter", scan.mjd, SITE))
    )
    profile = np.exp(-4 * np.log(2) * (east**2 + north**2) / feed.settings.beam_arcmin**2)
    maps_k = _binned(
        np.vstack([terms[0] * scan.gain_to_k[0, sideband], continuum_k, terms[2], residual_k]), east, north
    )
    return Fit(
        np.array([*maps_k[:3], np.abs(maps_k[3:]).mean(axis=0)]),
        float(response(continuum_k, profile)),
        float(response(jupiter_k, profile)),
        float(response(gain_error_k, jupiter_k)),
        float(in_residual),
        float(np.std(continuum_k - jupiter_k)),
    )


def _binned(series: np.ndarray, east_arcmin: np.ndarray, north_arcmin: np.ndarray) -> np.ndarray:
    from scipy.stats import binned_statistic_2d

    edges = np.arange(-_THROW_ARCMIN + _PIXEL_ARCMIN / 2, _THROW_ARCMIN, _PIXEL_ARCMIN)
    return binned_statistic_2d(north_arcmin, -east_arcmin, series, bins=[edges, edges]).statistic


def conclude(bench: Bench, results: list[list[Fit]]) -> Findings:
    """Draw the first raster's terms, and tabulate Jupiter's peak and its share in the gain and the residual."""
    _draw(bench, results[0][:2])
    rows = []
    for index, (key, name) in enumerate(_CASES.items()):
        fits = [trial[index] for trial in results]
        peak, residual, gain = ("", "", "") if key == "wrong_tsys" else ("2.0 K", "< 1%", "none seen")
        rows += [
            Row.mean(f"{key}_peak", f"{name}: peak of the continuum", peak, [fit.peak_k for fit in fits], "K"),
            Row.root(f"{key}_residual", f"{name}: Jupiter in the residual", residual, [f.in_residual for f in fits]),
            Row.mean(f"{key}_gain", f"{name}: Jupiter in the gain", gain, [fit.in_gain for fit in fits], "%"),
            Row.mean(f"{key}_noise", f"{name}: continuum error per sample", "", [fit.error_k for fit in fits], "mK"),
        ]
    setup = (
        f"{len(results)} rasters of {bench.size(300, 60)} s through `reduce`; feed 1, 30–32 GHz; a true peak of "
        f"{results[0][0].true_peak_k:.3f} K. The wrong Tsys has Table 1's errors. The residual is "
        "the rms over channels of Jupiter's amplitude in each, noise apart."
    )
    return Findings("3. Jupiter", setup, rows, ["3-jupiter.png"])


def _draw(bench: Bench, fits: list[Fit]) -> None:
    with figure(bench.directory / "3-jupiter.png", 2, 4, (14, 6.2)) as axes:
        axes[0].figure.suptitle("Jupiter's 2 K saturate the continuum maps, which are shown without the atmosphere")
        for term, name in enumerate(_TERMS):
            highest = float(np.nanpercentile(np.abs([fit.maps_k[term] for fit in fits]), 99.5))
            highest = _CONTINUUM_LIMIT_K if term == 1 else highest
            limits, colours = ((0, highest), "magma") if term == 3 else ((-highest, highest), "RdBu_r")
            for panel, fit, prior in zip(axes[term::4], fits, ("prior", "no prior"), strict=True):
                image = draw_map(panel, fit.maps_k[term], _PIXEL_ARCMIN, limits, f"{name}, {prior}", colours)
                colour_bar(image, panel, "K")
