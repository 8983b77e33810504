"""Each split's verdict, from the scatter of its parts in every plane."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcsep.mapmaking.nulls import FALSE_ALARM, Scatter

_MOST_NAMED = 5


def null_test(planes: list[dict[str, Any]], frequency_ghz: list[float]) -> dict[str, Any]:
    """The summary's keys for one split, from what each plane's `Scatter` was stored as."""
    scatters = [Scatter(**{key: value for key, value in each.items() if key != "filtered"}) for each in planes]
    sampled = [(each["filtered"], each["freedom"]) for each in planes if "filtered" in each]
    if any(freedom for _, freedom in sampled):  # Planes that are only binned lack the noise that the filters took.
        kept = 1 - float(np.divide(*np.sum(sampled, axis=0)))
        scatters = [each if each.n_draws else replace(each, expected=kept * each.expected) for each in scatters]
    whole, probabilities = Scatter.total(scatters), [each.probability for each in scatters]
    tested = {plane: each for plane, each in enumerate(probabilities) if each is not None}
    passed = [None if each is None else each >= FALSE_ALARM / len(tested) for each in probabilities]
    chi2 = [round(each.chi2 / each.freedom, 4) if each.freedom else None for each in scatters]
    worst = sorted(tested, key=lambda plane: (tested[plane], -(chi2[plane] or 0)))[:_MOST_NAMED]
    return {
        "chi2": whole.chi2 / whole.freedom if whole.freedom else None,
        "expected_chi2": whole.expected / whole.freedom if whole.freedom else None,
        "degrees_of_freedom": whole.freedom,
        "probability": whole.probability,
        "passed": None if whole.probability is None else whole.probability >= FALSE_ALARM and False not in passed,
        "chi2_by_plane": chi2,
        "probability_by_plane": [each and float(f"{each:.4g}") for each in probabilities],
        "passed_by_plane": passed,
        "worst_planes": [
            {"plane": plane, "frequency_ghz": frequency_ghz[plane], "chi2": chi2[plane]}
            | {"probability": tested[plane], "passed": passed[plane]}
            for plane in worst
        ],
    }


def failure_warning(name: str, test: dict[str, Any]) -> str | None:
    """What to tell the user of a split that has not passed."""
    if test["chi2"] is None:
        return f"The split {name} has no null test: no pixel is seen by two of its parts."
    if test["passed"] is not False:
        return None
    words = (
        f"The split {name} fails its null test, with a chi-square of {test['chi2']:.3f} per pixel where noise gives "
        f"{test['expected_chi2']:.3f} (probability {_in_words(test['probability'])})."
    )
    if failed := [each for each in test["worst_planes"] if not each["passed"]]:
        named = "; ".join(
            f"{each['plane']} at {each['frequency_ghz']:.5g} GHz (chi-square {each['chi2']:.2f})" for each in failed
        )
        words += f" Planes that fail on their own: {test['passed_by_plane'].count(False)}. The worst, from 0: {named}."
    return words


def passing_line(name: str, test: dict[str, Any]) -> str:
    return f"The split {name} passes its null test: chi-square {test['chi2']:.3f}, probability {test['probability']:.2g}."


def _in_words(probability: float) -> str:
    return f"{probability:.2g}" if probability > 1e-12 else "under 1e-12"
