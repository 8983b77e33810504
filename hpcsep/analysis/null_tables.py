"""Null tests: the cross-spectrum of the difference between two halves of the data, in which the sky cancels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsep.analysis.spectra.limits import Spectrum
from hpcsep.analysis.spectrum_tables import Table
from hpcsep.io.tables import Columns

FALSE_ALARM = 0.01  # the chance that sound data fail any test of a suite, and likewise the test of uniformity
_FEWEST_FOR_UNIFORMITY = 3


@dataclass(frozen=True)
class NullTest:
    """The cross-spectrum of the difference between the two halves into which one variable splits the data."""

    variable: str
    crossed: str  # the split within whose parts the differences were taken
    spectrum: Spectrum
    same_as: Sequence[str] = ()  # other variables that halve the data in just the same way


def half_differences(sums: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Half of a − b and its weight, from the weighted sums and the weights of parts in the order a, b, a, b...

    Its noise is then that of the mean of a and b, so a null spectrum is on the scale of the real one.
    """
    divisor = np.where(weights > 0, weights, 1)
    means, both = sums / divisor, (weights[::2] > 0) & (weights[1::2] > 0)
    return both * (means[::2] - means[1::2]) / 2, both * 4 / (1 / divisor[::2] + 1 / divisor[1::2])


def null_tables(tests: Sequence[NullTest], skipped: dict[str, str]) -> list[Table]:
    """Return a table of the tests from the worst to the best, and a table of their spectra.

    `skipped` gives the reason for each variable that could not be tested.
    """
    from scipy import stats

    def badness(test: NullTest) -> tuple[float, float]:
        return test.spectrum.probability_of_zero, -test.spectrum.chi2_of_zero / test.spectrum.k.size

    tests = sorted(tests, key=badness)
    names, spectra = np.array([test.variable for test in tests]), [test.spectrum for test in tests]
    probability, n_bins = np.array([each.probability_of_zero for each in spectra]), [each.k.size for each in spectra]
    failed = probability < FALSE_ALARM / len(tests)
    uniform = float(stats.kstest(probability, "uniform").pvalue) if len(tests) >= _FEWEST_FOR_UNIFORMITY else None
    meta: dict[str, Any] = {"failed": names[failed].tolist(), "probability_of_uniform": uniform, "skipped": skipped}
    meta["same_as"] = {test.variable: list(test.same_as) for test in tests if test.same_as}
    meta["warnings"] = _warnings(tests[0], meta["failed"], uniform)
    variable = "", "by which the data were halved"
    by_test: Columns = {
        "variable": (names, *variable),
        "crossed": (np.array([test.crossed for test in tests]), "", "the split whose parts' differences were crossed"),
        "chi2": (np.array([each.chi2_of_zero for each in spectra]), "", "of the difference spectrum against zero"),
        "bins": (np.array(n_bins), "", "the degrees of freedom"),
        "probability": (probability, "", "that noise would give a larger chi-square"),
        "failed": (failed, "", f"the probability is below {FALSE_ALARM:g} over the number of tests"),
    }
    k, power, error = (
        np.concatenate([getattr(each, name) for each in spectra]) for name in ("k", "power", "noise_error")
    )
    by_bin: Columns = {
        "variable": (names.repeat(n_bins), *variable),
        "k": (k, "1/Mpc", "the weighted mean wavenumber"),
        "power": (power, "uK2 Mpc3", "of half the difference, corrected for the beam and the voxel"),
        "noise_error": (error, "uK2 Mpc3", "from noise alone"),
    }
    return [(by_test, meta), (by_bin, meta)]


def _warnings(worst: NullTest, failed: list[str], uniform: float | None) -> list[str]:
    if failed:
        alike = f", which halves the data just as {', '.join(worst.same_as)} does" * bool(worst.same_as)
        others = f" These fail too, perhaps only because they go with it: {', '.join(failed[1:])}." * (len(failed) > 1)
        return [
            f"The data differ with {worst.variable}{alike}: its null test has a chi-square of "
            f"{worst.spectrum.chi2_of_zero:.3g} for {worst.spectrum.k.size} bins. Cut the bad half.{others}"
        ]
    if uniform is not None and uniform < FALSE_ALARM:
        return [
            f"No null test fails alone, but their probabilities are not uniform (p = {uniform:.2g}). The errors are "
            "wrong, a faint systematic runs through many, or several variables halve the data almost alike."
        ]
    return []
