"""The maps as the page shows them: stacks of images, binned until they fit a fixed number of pixels."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.io.map_reader import MapFile, open_map
from hpcsep.mapmaking.statistics import tilt
from hpcsep.report.colours import ColourScale
from hpcsep.report.sky_frame import SkyFrame

# Nine million pixels of seven bits are under 11 MB as text, whatever they show.
_MAP_PIXELS, _COVERAGE_PIXELS, _NULL_PIXELS = 5_000_000, 1_200_000, 1_600_000
_MOST_PLANES, _MOST_NULL_PLANES = 256, 8
_LONGEST_SIDE = 6000
_NULL_SIGMAS = 4.0


@dataclass(frozen=True)
class Panel:
    name: str
    title: str
    unit: str
    scale: ColourScale
    images: list[str]  # one for each position of the slider
    binning: int
    stretch: tuple[float, float]  # of the image over the frame, in x and y: the last bins may reach beyond it

    @classmethod
    def of(cls, name: str, title: str, unit: str, scale: ColourScale, stack: "_Stack") -> "Panel":
        (_, n_rows, n_columns), (height, width) = stack.values.shape, stack.frame.shape
        stretch = n_columns * stack.binning / width, n_rows * stack.binning / height
        return cls(name, title, unit, scale, [scale.png(plane) for plane in stack.values], stack.binning, stretch)


@dataclass(frozen=True)
class View:
    """Panels that follow one slider."""

    frame: SkyFrame
    labels: list[str]
    first: int  # where the slider starts
    panels: list[Panel]


class _Stack:
    def __init__(self, frame: SkyFrame, n_planes: int, most_pixels: int) -> None:
        self.frame, self.binning = frame, -(-max(frame.shape) // _LONGEST_SIDE)
        while n_planes * np.prod(self._shape) > most_pixels:
            self.binning += 1
        self.values = np.zeros((n_planes, *self._shape), np.float32)

    @property
    def _shape(self) -> list[int]:
        return [-(-length // self.binning) for length in self.frame.shape]

    def summed(self, image: np.ndarray) -> np.ndarray:
        if self.binning == 1:
            return image
        rows = np.array([image[first : first + self.binning].sum(0) for first in range(0, len(image), self.binning)])
        return np.add.reduceat(rows, np.arange(0, rows.shape[1], self.binning), axis=1)

    def set_mean(self, index: int, total: np.ndarray, weight: np.ndarray, scale: float = 1.0) -> None:
        self.values[index] = scale * _ratio(self.summed(total), self.summed(weight))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.full(above.shape, np.nan, np.float32), where=below > 0)


def _label(planes: MapFile, group: range) -> str:
    low, high = np.sort(planes.frequency_ghz[[group[0], group[-1]]]) + np.array([-0.5, 0.5]) * planes.width_ghz
    which = f"Plane {group[0] + 1}" if len(group) == 1 else f"Planes {group[0] + 1}–{group[-1] + 1}"
    if (header := planes.header).get("CTYPE3") == "VRAD":
        first, last = (header["CRVAL3"] + header["CDELT3"] * np.array([group[0] - 0.5, group[-1] + 0.5])) / 1e3
        return f"{which} of {planes.frequency_ghz.size}: {first:.4g} to {last:.4g} km/s"
    return f"{which} of {planes.frequency_ghz.size}: {low:.5g}–{high:.5g} GHz"


def map_view(path: Path) -> View:
    """The map, its weights and its hits. Beyond 256 planes, neighbours are averaged."""
    with open_map(path) as planes:
        frame, n_planes = SkyFrame.of(planes), planes.frequency_ghz.size
        step = -(-n_planes // _MOST_PLANES)
        groups = [range(first, min(first + step, n_planes)) for first in range(0, n_planes, step)]
        sky, weights, hits = (_Stack(frame, len(groups), n) for n in (_MAP_PIXELS, _COVERAGE_PIXELS, _COVERAGE_PIXELS))
        for index, group in enumerate(groups):
            weighted, weight, count, seen = np.zeros((4, *frame.shape), np.float32)
            for plane in group:
                its_weight = frame.image(planes.plane("WEIGHT", plane))
                weighted += its_weight * frame.image(planes.plane("MAP", plane))
                weight += its_weight
                count += frame.image(planes.plane("HITS", plane))
                seen += its_weight > 0
            sky.set_mean(index, weighted, weight, 1e3)
            weights.set_mean(index, weight, seen, 1e-6)
            hits.set_mean(index, count, seen)
    unit = f"m{planes.unit}"
    per_square = f"1/({unit})²" if "/" in unit else f"1/{unit}²"
    panels = [
        Panel.of("map", "Map", unit, ColourScale.for_sky(sky.values), sky),
        Panel.of("weight", "Weight", per_square, ColourScale.for_coverage(weights.values), weights),
        Panel.of("hits", "Hits", "samples per pixel", ColourScale.for_coverage(hits.values), hits),
    ]
    first = int(np.isfinite(sky.values).any(axis=(1, 2)).argmax())
    return View(frame, [_label(planes, group) for group in groups], first, panels)


def null_view(directory: Path, summary: dict[str, Any], frame: SkyFrame) -> View | None:
    """For each split that has a null test, the difference of its parts over its error, in a few planes."""
    splits = [name for name, test in summary["splits"].items() if test["chi2"] is not None]
    if not splits:
        return None
    filled = np.flatnonzero(summary["planes"]["pixels"])
    shown = filled[np.unique(np.linspace(0, filled.size - 1, _MOST_NULL_PLANES).round().astype(int))].tolist()
    panels, scale = [], ColourScale("RdBu_r", -_NULL_SIGMAS, _NULL_SIGMAS)
    for name in splits:
        stack = _Stack(frame, len(shown), _NULL_PIXELS // len(splits))
        with ExitStack() as files:
            full = files.enter_context(open_map(directory / summary["map"]))
            paths = [directory / entry["path"] for entry in summary["files"] if entry.get("split") == name]
            parts = [files.enter_context(open_map(path)) for path in paths]
            for index, plane in enumerate(shown):
                stack.values[index] = _null(stack, full, parts, plane, not summary["planes"]["binned"][plane])
        title = name if len(parts) == 2 else f"{name}: alternate parts"
        panels.append(Panel.of(f"null-{name}", title, "σ", scale, stack))
    return View(frame, [_label(full, range(plane, plane + 1)) for plane in shown], 0, panels)


def _null(stack: _Stack, full: MapFile, parts: list[MapFile], plane: int, is_tilted: bool) -> np.ndarray:
    """A destriped part's level and gradient are not measured, so they are taken out, as the chi-square does."""
    whole = full.plane("MAP", plane)
    pixels = full.healpix_pixels() if full.is_healpix else None
    sums = np.zeros((2, 2, *stack.values.shape[1:]), np.float32)
    for index, part in enumerate(parts):
        sky, weight = (_aligned(part, layer, plane, pixels) for layer in ("MAP", "WEIGHT"))
        difference, weight = stack.frame.image(sky - whole), stack.frame.image(weight)
        if is_tilted and (seen := weight > 0).any():
            difference[seen] -= tilt(difference[seen], weight[seen], np.array(np.nonzero(seen), np.float32))
        sums[index % 2] += stack.summed(weight * difference), stack.summed(weight)
    (first, first_weight), (second, second_weight) = sums
    variance = _ratio(first_weight + second_weight, first_weight * second_weight.astype(float))
    return (_ratio(first, first_weight) - _ratio(second, second_weight)) / np.sqrt(variance)


def _aligned(part: MapFile, layer: str, plane: int, pixels: np.ndarray | None) -> np.ndarray:
    """A HEALPix part lists only its own pixels."""
    if pixels is None:
        return part.plane(layer, plane)
    values = np.zeros(pixels.size, np.float32)
    values[np.searchsorted(pixels, part.healpix_pixels())] = part.plane(layer, plane)
    return values
