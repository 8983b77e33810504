"""4. One second's spectrum in bad weather, with the linear and the joint fit."""

from dataclasses import dataclass

import numpy as np

from hpcsep.report.figures import INK, RED, TEAL, figure
from hpcsep.separation.api import separate
from hpcsep.separation.linear import line_estimators, line_shapes
from hpcsep.separation.shapes import SpectralShapes
from hpcsep.simulation.receiver import without_spurious
from hpcsep.simulation.truth import Truth
from hpcsep.studies.paper.bench import Bench, normalised_scan
from hpcsep.studies.table import Findings, Row

_CLOUDS_K = 2.0
_SIDEBAND = 1


@dataclass(frozen=True)
class WeatherTrial:
    """One sideband's normalised spectrum in the cloudiest second of a scan, with its two fits."""

    ghz: np.ndarray
    spectra: np.ndarray  # data, linear fit, joint fit
    sigma: np.ndarray  # of each channel over the second: the cloud adds to the noise too

    def chi2(self, fit: int) -> float:
        """Return the chi-square per degree of freedom of the linear fit (1) or the joint fit (2)."""
        return float(np.sum(((self.spectra[0] - self.spectra[fit]) / self.sigma) ** 2) / (self.ghz.size - fit - 1))


def trials(bench: Bench) -> int:
    """Return the number of scans."""
    return bench.size(8, 2)


def measure(bench: Bench, trial: int) -> WeatherTrial:
    """Simulate a scan under clouds, and fit its cloudiest second with the linear and the joint model."""
    truth = Truth(bench.settings(seed=400 + trial, scan_seconds=bench.size(120, 40), clouds_k=_CLOUDS_K))
    feed, n_samples = truth.feed(1), round(truth.sample_rate)
    data, ghz = normalised_scan(feed)[_SIDEBAND], feed.frequency_ghz[_SIDEBAND]
    tsys_k = without_spurious(feed.tsys_k(1))[_SIDEBAND]
    fit, used = separate(data, tsys_k, ghz, truth.sample_rate, prior="fit"), np.isfinite(tsys_k)

    start = int(np.convolve(fit.continuum, np.ones(n_samples), "valid").argmax())
    spectrum, *terms = (
        series[..., start : start + n_samples].mean(axis=-1) for series in (data, fit.gain, fit.continuum, fit.slope)
    )
    linear = line_estimators(ghz, used) @ spectrum @ line_shapes(ghz, used)
    joint = np.array(terms) @ SpectralShapes.build(tsys_k, ghz, used).shapes
    sigma = truth.sigma * (1 + spectrum[used]) / n_samples**0.5
    return WeatherTrial(ghz[used], np.array([spectrum, linear, joint])[:, used], sigma)


def conclude(bench: Bench, results: list[WeatherTrial]) -> Findings:
    """Draw the first scan's spectrum with its fits, and tabulate the chi-square of each model."""
    shown = results[0]
    with figure(bench.directory / "4-bad-weather.png", 1, 1, (7, 4)) as (axes,):
        axes.plot(shown.ghz, shown.spectra[0], color=TEAL, linewidth=2.5, alpha=0.6, label="Data")
        axes.plot(shown.ghz, shown.spectra[1], color=INK, label="Linear fit")
        axes.plot(shown.ghz, shown.spectra[2], color=RED, linewidth=0.9, label="Joint fit")
        axes.set(xlabel="Frequency [GHz]", ylabel="Normalised power", title="One second under a cloud")
        axes.legend()
    rows = [
        Row.mean("linear_chi2", "Linear fit: χ² per degree of freedom", "fails", [each.chi2(1) for each in results]),
        Row.mean("joint_chi2", "Joint fit: χ² per degree of freedom", "fits", [each.chi2(2) for each in results]),
    ]
    setup = (
        f"The cloudiest second of each of {len(results)} scans under clouds of {_CLOUDS_K:g} K rms; feed 1, 28–30 GHz."
    )
    return Findings("4. Bad weather", setup, rows, ["4-bad-weather.png"])
