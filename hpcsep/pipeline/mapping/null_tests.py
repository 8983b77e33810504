"""Each split's null test: the scatter of its parts in every plane, and the verdict on them all."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcsep.job import Job
from hpcsep.mapmaking.filtered_noise import TimeFilters, draw_filtered
from hpcsep.mapmaking.finishing import FinishedPlane, noise_weight
from hpcsep.mapmaking.grid import Grid
from hpcsep.mapmaking.nulls import FALSE_ALARM, Part, Scatter, scatter_of
from hpcsep.mapmaking.statistics import NullTest
from hpcsep.mapmaking.streams import PlaneData, Streams
from hpcsep.mapmaking.visits import inverse
from hpcsep.mapmaking.white import bin_plane
from hpcsep.parallel.pixels import PixelExchange

_MOST_NAMED = 5
_FILTERED_DRAWS = 32  # over a cube's planes, which all pass through the same filters


class PlaneNulls:
    """Compares the parts of splits with their whole map, a plane at a time. Every rank must call each method."""

    def __init__(self, job: Job, grid: Grid, exchange: PixelExchange, feeds: np.ndarray) -> None:
        """`feeds` holds each stream's feed."""
        self._exchange, self._feeds, self._every = exchange, feeds, max(job.bands.count // _FILTERED_DRAWS, 1)
        self._positions = grid.positions(exchange.root_pixels)
        self._extent = np.ptp(self._positions, axis=1) if exchange.root_pixels.size else np.zeros(2)
        fitted = (job.azimuth.order, job.azimuth.each_direction, job.azimuth.airmass) if job.filters_azimuth else ()
        is_highpassed = job.calibration.normalisation == "highpass"
        self._filters = TimeFilters(job.calibration.highpass_hz * is_highpassed, *fitted)

    def begin(self, plane: int, whole: FinishedPlane, streams: Streams, data: PlaneData) -> None:
        """Start on a plane, given its whole map and what that was made from."""
        self._whole, self._filtered = whole, None
        if self._filters and whole.figures["binned"] and plane % self._every == 0:
            seeds = np.column_stack([streams.seed, self._feeds, np.full(len(streams), plane)])
            self._filtered = draw_filtered(streams, data, self._filters, seeds)
        self._reset()

    def _reset(self) -> None:
        self._parts: list[Part] = []
        self._lacking = NullTest(self._positions.shape[1] if self._filtered else 0)

    def add(self, part: FinishedPlane, streams: Streams, data: PlaneData) -> None:
        """Enter one part of the current split, with the streams and data that it was made from."""
        places = np.searchsorted(self._whole.places, part.places)
        departure, weight = part.pixels["map"] - self._whole.pixels["map"][places], part.pixels["weight"].astype(float)
        self._parts.append(
            Part(places, departure, weight, noise_weight(part.pixels), part.draws, part.has_free_gradient)
        )
        if self._filtered:
            binned = bin_plane(streams, self._filtered, inverse(data.variance), self._exchange)
            noise, weight, _ = self._exchange.gather(binned)[:, part.places]
            self._lacking.add(part.places, noise, weight, 0)

    def result(self) -> dict[str, Any]:
        """Return the figures of the split whose parts have been entered, for `null_test`, and start on the next."""
        figures = vars(
            scatter_of(self._parts, self._positions[:, self._whole.places], self._extent, self._whole.subpixel_variance)
        )
        figures = figures | ({"filtered": self._lacking.result()[0]} if self._filtered else {})
        self._reset()
        return figures


def null_test(planes: list[dict[str, Any]], frequency_ghz: list[float]) -> dict[str, Any]:
    """Judge one split over all its planes, and return its entries for the summary.

    `planes` holds each plane's figures from `PlaneNulls.result`, and `frequency_ghz` the planes' frequencies.
    """
    scatters = [Scatter(**{key: value for key, value in each.items() if key != "filtered"}) for each in planes]
    shares = [each["filtered"] / each["freedom"] for each in planes if "filtered" in each and each["freedom"]]
    share_variance = 0.0
    if shares:  # Planes that are only binned lack the noise that the filters took.
        kept, share_variance = 1 - float(np.mean(shares)), float(np.var(shares)) / max(len(shares) - 1, 1)
        scatters = [
            each if each.n_draws else replace(each, expected=kept * each.expected, variance=kept * each.variance)
            for each in scatters
        ]
    whole, probabilities = Scatter.total(scatters), [each.probability for each in scatters]
    whole = replace(whole, variance=whole.variance + share_variance * whole.freedom**2)
    tested = {plane: each for plane, each in enumerate(probabilities) if each is not None}
    passed = [None if each is None else each >= FALSE_ALARM / len(tested) for each in probabilities]
    chi2 = [round(each.chi2 / each.freedom, 4) if each.freedom else None for each in scatters]
    worst = sorted(tested, key=lambda plane: (tested[plane], -(chi2[plane] or 0)))[:_MOST_NAMED]
    return {
        "chi2": whole.chi2 / whole.freedom if whole.freedom else None,
        "tested_chi2": whole.tested / whole.freedom if whole.freedom else None,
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
    """Word a warning for a split that fails its null test or cannot be tested. Otherwise return None."""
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
    """Word the line that reports a split which has passed its null test."""
    return (
        f"The split {name} passes its null test: chi-square {test['chi2']:.3f}, probability {test['probability']:.2g}."
    )


def _in_words(probability: float) -> str:
    return f"{probability:.2g}" if probability > 1e-12 else "under 1e-12"
