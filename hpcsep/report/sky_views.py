"""The maps as the page shows them: stacks of images, binned until they fit a fixed number of pixels."""

from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.io.map_reader import MapFile, open_map
from hpcsep.mapmaking.statistics import tilt
from hpcsep.model.formatting import probability
from hpcsep.report.colours import ColourScale
from hpcsep.report.readings import Peak, encode, peak_index
from hpcsep.report.sky_frame import SkyFrame, Tick

# These bound the page's size. The first holds a LIM cube of 120 × 120 × 256 unbinned.
_MAP_PIXELS, _COVERAGE_PIXELS, _NULL_PIXELS = 4_000_000, 1_000_000, 1_000_000
_MOST_PLANES, _MOST_NULL_PLANES = 256, 5
_LONGEST_SIDE = 6000
_NULL_SIGMAS = 4.0


@dataclass(frozen=True)
class Panel:
    """One quantity's images, with their colour scale."""

    name: str
    title: str
    unit: str
    scale: ColourScale
    values: np.ndarray  # (position of the slider, y, x), with NaN for no data
    binning: int
    stretch: tuple[float, float]  # of the image over the frame, in x and y: the last bins may reach beyond it
    captions: list[str] = field(default_factory=list)  # for each position, if the panels show different planes

    @classmethod
    def of(cls, name: str, title: str, unit: str, scale: ColourScale, stack: "_Stack") -> "Panel":
        """The panel of a stack of binned planes."""
        (_, n_rows, n_columns), (height, width) = stack.values.shape, stack.frame.shape
        stretch = n_columns * stack.binning / width, n_rows * stack.binning / height
        return cls(name, title, unit, scale, stack.values, stack.binning, stretch)

    @cached_property
    def images(self) -> list[str]:
        """A PNG data URI for each position of the slider."""
        return [self.scale.png(plane) for plane in self.values]

    @property
    def ticks(self) -> list[Tick]:
        """The labels of the colour bar."""
        return self.scale.ticks_for(self.values)


@dataclass(frozen=True)
class View:
    """Panels that follow one slider, which starts at the position `first`."""

    frame: SkyFrame
    labels: list[str]
    first: int
    panels: list[Panel]


@dataclass(frozen=True)
class MapView(View):
    """The map, its weights and its hits, with what the reader measures the map by."""

    errors: np.ndarray  # like the values of the map's panel
    peaks: list[Peak | None]  # for each position of the slider, found before any binning on the sky
    places: list[float]  # each position's frequency or velocity
    place_name: str
    crosslink: Panel | None  # of the first plane that has data; maps of version 1 have none

    def for_script(self) -> dict[str, Any]:
        """All that viewer.js needs, as JSON values."""
        frame, sky = self.frame, self.panels[0]
        palettes = {"rising": "magma", "centred": "RdBu_r"}
        return {
            "readings": encode(sky.values, self.errors),
            "peaks": [peak and asdict(peak) | {"is_significant": peak.is_significant} for peak in self.peaks],
            "places": self.places,
            "unit": sky.unit,
            "limits": [sky.scale.low, sky.scale.high],
            "noise": sky.scale.noise,
            "palettes": {key: ColourScale(name, 0, 1).colours.tolist() for key, name in palettes.items()},
            "projection": asdict(frame.projection),
            "axes": ["l", "b"] if frame.is_galactic else ["RA", "Dec"],
            "origin": [frame.columns.start, frame.rows.start],
            "size": frame.shape[::-1],
            "binning": sky.binning,
        }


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


def _places(planes: MapFile, groups: list[range]) -> tuple[list[float], str]:
    """The middle of each group of planes along the spectral axis, and that axis's name."""
    if (header := planes.header).get("CTYPE3") == "VRAD":
        return [
            (header["CRVAL3"] + header["CDELT3"] * float(np.mean(each))) / 1e3 for each in groups
        ], "velocity [km/s]"
    return [float(planes.frequency_ghz[list(each)].mean()) for each in groups], "frequency [GHz]"


def _sums(planes: MapFile, group: range, frame: SkyFrame) -> np.ndarray:
    """The sums over some planes of weight × map, weight, hits, and whether there are data.

    Those of a flat map cover the frame, and those of a HEALPix map its own pixels.
    """
    crop: Any = np.nan_to_num if planes.is_healpix else frame.image
    sums = np.zeros((4, planes.header["NAXIS2"]) if planes.is_healpix else (4, *frame.shape), np.float32)
    for plane in group:
        weight = crop(planes.plane("WEIGHT", plane))
        sums[0] += weight * crop(planes.plane("MAP", plane))
        sums[1] += weight
        sums[2] += crop(planes.plane("HITS", plane))
        sums[3] += weight > 0
    return sums


def _peak(planes: MapFile, frame: SkyFrame, weighted: np.ndarray, weight: np.ndarray) -> Peak | None:
    values = _ratio(weighted, weight)
    if (index := peak_index(values, weight)) is None:
        return None
    if planes.is_healpix:
        from astropy_healpix import healpix_to_lonlat

        pixel, middle = planes.healpix_pixels()[[index]], frame.projection.reference_deg[0]
        lon, lat = (each.deg for each in healpix_to_lonlat(pixel, planes.header["NSIDE"], order="nested"))
        x, y = frame.projection.to_pixel(middle + (lon - middle + 180) % 360 - 180, lat)
    else:
        y, x = np.unravel_index([index], frame.shape)
        lon, lat = frame.projection.to_sky_deg(x + frame.columns.start, y + frame.rows.start)
    figures = 1e3 * values.flat[index], 1e3 / np.sqrt(weight.flat[index]), x[0], y[0], lon[0] % 360, lat[0]
    return Peak(*map(float, figures))


def map_view(path: Path) -> MapView:
    """The map file at `path` for the page, in thousandths of its unit. Beyond 256 planes, neighbours are averaged."""
    with open_map(path) as planes:
        frame, n_planes = SkyFrame.of(planes), planes.frequency_ghz.size
        step = -(-n_planes // _MOST_PLANES)
        groups = [range(first, min(first + step, n_planes)) for first in range(0, n_planes, step)]
        sky, weights, hits = (_Stack(frame, len(groups), n) for n in (_MAP_PIXELS, _COVERAGE_PIXELS, _COVERAGE_PIXELS))
        errors, peaks = np.empty_like(sky.values), []
        for index, group in enumerate(groups):
            sums = _sums(planes, group, frame)
            peaks.append(_peak(planes, frame, *sums[:2]))
            weighted, weight, count, seen = map(frame.image, sums) if planes.is_healpix else sums
            sky.set_mean(index, weighted, weight, 1e3)
            weights.set_mean(index, weight, seen, 1e-6)
            hits.set_mean(index, count, seen)
            binned = sky.summed(weight)
            if planes.is_healpix:  # A HEALPix pixel fills several image pixels, which are not independent.
                binned = binned / np.maximum(sky.summed((weight > 0).astype(np.float32)), 1)
            errors[index] = 1e3 * np.sqrt(_ratio(np.ones_like(binned), binned))
        first = next((index for index, peak in enumerate(peaks) if peak), 0)
        crosslink = _crosslink(planes, frame, groups[first][0]) if "CROSSLINK" in planes.layers else None
    unit = f"m{planes.unit}"
    per_square = f"1/({unit})²" if "/" in unit else f"1/{unit}²"
    brightest = max((peak.value for peak in peaks if peak and peak.is_significant), default=None)
    panels = [
        Panel.of("map", "Map", unit, ColourScale.for_sky(sky.values, brightest), sky),
        Panel.of("weight", "Weight", per_square, ColourScale.for_coverage(weights.values), weights),
        Panel.of("hits", "Hits", "samples per pixel", ColourScale.for_coverage(hits.values), hits),
    ]
    # A cube opens at its brightest plane, since a line may fill only a few of them.
    first = next((index for index, peak in enumerate(peaks) if peak and peak.value == brightest), first)
    labels = [_label(planes, group) for group in groups]
    return MapView(frame, labels, first, panels, errors, peaks, *_places(planes, groups), crosslink)


def _crosslink(planes: MapFile, frame: SkyFrame, plane: int) -> Panel:
    stack, weight = _Stack(frame, 1, _COVERAGE_PIXELS // 4), frame.image(planes.plane("WEIGHT", plane))
    stack.set_mean(0, weight * frame.image(planes.plane("CROSSLINK", plane)), weight)
    unit = "0 for parallel scans, 1 for evenly crossed"
    return Panel.of("crosslink", f"Cross-linking in plane {plane + 1}", unit, ColourScale("viridis", 0.0, 1.0), stack)


def null_view(directory: Path, summary: dict[str, Any], frame: SkyFrame) -> View | None:
    """Each tested split's difference over its error, in its worst planes, or None if no split has a test.

    `directory` is the job's output folder, `summary` that of its maps, and `frame` the one of `map_view`.
    """
    tests = {name: test for name, test in summary["splits"].items() if test["chi2"] is not None}
    if not tests:
        return None
    panels, scale = [], ColourScale("RdBu_r", -_NULL_SIGMAS, _NULL_SIGMAS)
    for name, test in tests.items():
        worst = (test.get("worst_planes") or _by_chi2(test))[:_MOST_NULL_PLANES]
        stack = _Stack(frame, len(worst), _NULL_PIXELS // len(tests))
        with ExitStack() as files:
            full = files.enter_context(open_map(directory / summary["map"]))
            paths = [directory / entry["path"] for entry in summary["files"] if entry.get("split") == name]
            parts = [files.enter_context(open_map(path)) for path in paths]
            for index, plane in enumerate(each["plane"] for each in worst):
                stack.values[index] = _null(stack, full, parts, plane, not summary["planes"]["binned"][plane])
        panel = Panel.of(f"null-{name}", name if len(parts) == 2 else f"{name}: alternate parts", "σ", scale, stack)
        panel.captions.extend(_null_caption(full, each) for each in worst)
        panels.append(panel)
    n_shown = max(len(panel.captions) for panel in panels)
    return View(frame, ["The worst plane", *(f"Worst plane no. {n}" for n in range(2, n_shown + 1))], 0, panels)


def _by_chi2(test: dict[str, Any]) -> list[dict[str, Any]]:
    """The tested planes, the worst first, for a summary of version 1, which has no probabilities."""
    planes = [{"plane": plane, "chi2": chi2} for plane, chi2 in enumerate(test["chi2_by_plane"]) if chi2 is not None]
    return sorted(planes, key=lambda each: -each["chi2"])


def _null_caption(full: MapFile, plane: dict[str, Any]) -> str:
    caption = f"{_label(full, range(plane['plane'], plane['plane'] + 1))}. χ² {plane['chi2']:.2f}"
    if "probability" in plane:
        caption += f", probability {probability(plane['probability'])}: {'passes' if plane['passed'] else 'FAILS'}"
    return caption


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
