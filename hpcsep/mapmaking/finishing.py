"""From a solved plane to what is written: its true errors, its zero level and its figures."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsep.mapmaking import statistics, subpixel
from hpcsep.mapmaking.crossing import LEAST_CROSSLINK
from hpcsep.mapmaking.grid import Grid
from hpcsep.mapmaking.plane import PlaneMaps, SolvedPlane
from hpcsep.numerics.cg import SolverReport
from hpcsep.parallel.pixels import PixelExchange

PIXEL = np.dtype(
    [
        ("pixel", "<i8"),
        *((name, "<f4") for name in ("map", "weight", "weight_white", "noise", "crosslink")),
        ("subpixel", "<f4"),  # the part of 1 / weight that is due to the sky's structure within the pixel
        ("hits", "<i4"),
    ]
)


def noise_weight(pixels: np.ndarray) -> np.ndarray:
    """The inverse variance that noise alone gives `pixels`, which are of the type PIXEL."""
    return np.asarray(pixels["weight"] / np.maximum(1 - pixels["subpixel"] * pixels["weight"].astype(float), 1e-7))


def set_weight(pixels: np.ndarray, of_noise: np.ndarray) -> None:
    """Give `pixels` the weight of their whole error, from the inverse variance of their noise."""
    pixels["weight"] = of_noise / (1 + pixels["subpixel"] * of_noise.astype(float))


@dataclass(frozen=True)
class FinishedPlane:
    """The observed pixels of a plane on rank 0, and none on the other ranks."""

    pixels: np.ndarray  # of the type PIXEL
    places: np.ndarray  # among the pixels that any rank holds
    subpixel_variance: np.ndarray
    has_free_gradient: bool  # it was solved with offsets and templates, which can mimic one
    report: SolverReport
    figures: dict[str, Any]
    draws: np.ndarray  # (draw, pixel) of the map's error, gradient included; none if the plane was only binned

    def noise_map(self, draw: int, plane: int) -> np.ndarray:
        """Return `pixels` with one draw of the error in place of the map, and its zero level set in the same way.

        A plane that was only binned gets white noise, seeded by `plane` and `draw`.
        """
        pixels = self.pixels.copy()
        if not self.has_free_gradient:
            pixels["map"] = np.random.default_rng([plane, draw]).standard_normal(pixels.size) / pixels["weight"] ** 0.5
        elif pixels.size:
            pixels["map"] = self.draws[draw] - statistics.zero_level(self.draws[draw], pixels["weight"])
        return pixels


class Finisher:
    """Finishes the planes that were solved on one set of streams."""

    def __init__(self, exchange: PixelExchange, grid: Grid) -> None:
        self._exchange, self._pixel_arcmin = exchange, grid.pixel_arcmin
        self._positions = grid.positions(exchange.root_pixels)

    def finish(
        self,
        solved: SolvedPlane,
        with_noise_power: bool = False,
        n_draws: int | None = None,
        whole: FinishedPlane | None = None,
    ) -> FinishedPlane:
        """Collect a solved plane on rank 0, and set its weights, zero level and figures.

        All ranks must call this together.

        Parameters
        ----------
        solved
            This rank's share of the plane.
        with_noise_power
            Whether to add the power of the noise on each angular scale to the figures.
        n_draws
            How many of the noise maps are used to set the weights. By default all are.
        whole
            For a part of a split, the map of all the data, which knows better how steep the sky is.

        Returns
        -------
        FinishedPlane
            On ranks other than 0 it has no pixels.
        """
        rows = self._exchange.gather(np.vstack(solved.maps, dtype=np.float32))
        places = np.flatnonzero(PlaneMaps.from_rows(rows).hits)
        rows = rows.take(places, axis=1)
        maps, positions = PlaneMaps.from_rows(rows), self._positions.take(places, axis=1)
        draws, maps = maps.noise, maps._replace(noise=maps.noise[:n_draws].copy())
        pixels = np.zeros(places.size, PIXEL)
        pixels["pixel"], pixels["map"] = self._exchange.root_pixels[places], maps.sky
        pixels["weight"] = pixels["weight_white"] = maps.white_weight
        pixels["hits"] = np.minimum(maps.hits, 2e9)  # the most that the file holds
        pixels["crosslink"] = maps.crosslink
        gradient_variance = 0.0
        if places.size and not solved.binned:
            for noise in maps.noise:
                tilt = statistics.tilt(noise, maps.white_weight, positions)
                gradient_variance += float(tilt.var(dtype=float)) / len(maps.noise)
                noise -= tilt
            pixels["weight"] = statistics.true_weight(maps.white_weight, maps.noise)
            pixels["map"] -= statistics.zero_level(maps.sky, pixels["weight"])
            pixels["noise"] = maps.noise[0] if len(maps.noise) else 0

        figures: dict[str, Any] = {"binned": solved.binned, "ground_rms_k": solved.ground_rms}
        figures |= {"pixels": places.size, "hits": int(pixels["hits"].sum())}
        if places.size:
            # These are the rms over the map, with each pixel counted by its weight.
            figures["depth_k"] = float(np.sqrt(places.size / pixels["weight"].sum(dtype=float)))
            figures["white_depth_k"] = float(np.sqrt(places.size / maps.white_weight.sum(dtype=float)))
            uncrossed = maps.crosslink < LEAST_CROSSLINK
            figures["uncrossed_share"] = float(np.average(uncrossed, weights=maps.white_weight))
            figures["gradient_error_k"] = gradient_variance**0.5
        if places.size and with_noise_power:
            figures["noise_power"] = statistics.noise_power(
                maps.noise, maps.white_weight, positions, self._pixel_arcmin
            )
        subpixel_variance = maps.subpixel_variance.copy()
        if whole and not solved.binned:
            subpixel_variance = whole.subpixel_variance[np.searchsorted(whole.places, places)]
        if subpixel_variance.any():
            pixels["subpixel"] = subpixel.map_variance(subpixel_variance, maps.hits / solved.samples_per_crossing)
            set_weight(pixels, pixels["weight"])
        return FinishedPlane(pixels, places, subpixel_variance, not solved.binned, solved.report, figures, draws)
