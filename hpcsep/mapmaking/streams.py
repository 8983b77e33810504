"""One rank's time streams: what all planes share, and what each plane adds."""

from dataclasses import dataclass, replace

import numpy as np

from hpcsep.mapmaking.grid import Grid

SUBPIXEL_STEPS = 254  # a sample's place in its pixel, from -127 to 127
AZIMUTH_BINS = 256
FLAG_BITS = 16
ALL_FLAGGED = 2**FLAG_BITS - 1
_MIN_ELEVATION_RANGE_DEG = _MIN_AZIMUTH_RANGE_DEG = 0.05
_LOWEST_ELEVATION_DEG = 3.0
# Few points along a track are blind to its jitter, and uneven steps between them are not fooled by a periodic scan.
_TRACK_POINTS = np.sort(np.arange(64) * (np.sqrt(5) - 1) / 2 % 1)
_MOST_DETOUR = 1.3  # of a single pass: its length over the distance between its ends


@dataclass(frozen=True)
class Streams:
    """The streams lie end to end. Pixels are counted in `pixels`, those of the grid that this rank holds."""

    starts: np.ndarray  # (stream + 1,)
    sample_rate_hz: np.ndarray  # (stream,)
    seed: np.ndarray  # (stream,) the same for streams that were taken together
    is_one_pass: np.ndarray  # (stream,) it crosses the sky once, as one row of a raster does
    breaks: list[np.ndarray]  # per stream, the samples that follow a jump or a gap in time
    pixel: np.ndarray  # (sample,) int32, -1 off the grid
    x: np.ndarray  # (sample,) int8
    y: np.ndarray
    flags: np.ndarray  # (sample,) uint16: one bit for each group of planes
    airmass: np.ndarray  # (sample,) float32
    azimuth: np.ndarray  # (sample,) uint8
    pixels: np.ndarray  # the grid's numbers of the pixels that are touched, and of their neighbours
    neighbours: np.ndarray  # (pixel, 4) int32: left, right, below and above, or -1

    def __len__(self) -> int:
        return self.starts.size - 1

    def samples(self, stream: int) -> slice:
        return slice(self.starts[stream], self.starts[stream + 1])

    def without(self, samples: np.ndarray) -> "Streams":
        """A copy in which the listed samples are flagged."""
        if not samples.size:
            return self
        flags = self.flags.copy()
        flags[samples] = ALL_FLAGGED
        return replace(self, flags=flags)


@dataclass(frozen=True)
class PlaneData:
    """One frequency plane of the streams."""

    values: np.ndarray  # (sample,) float32
    flag_bit: np.ndarray  # (stream,) uint16: which bit of the flags this plane follows
    variance: np.ndarray  # (stream,) the white noise that the instrument alone gives; 0 leaves the stream out

    def only(self, chosen: np.ndarray) -> "PlaneData":
        return PlaneData(self.values, self.flag_bit, self.variance * chosen)


class StreamsBuilder:
    """Takes the streams one by one, and keeps 13 bytes of each sample."""

    def __init__(self, grid: Grid, most_samples: int) -> None:
        self._grid = grid
        kinds = {"pixel": "i4", "x": "i1", "y": "i1", "flags": "u2", "airmass": "f4", "azimuth": "u1"}
        self._arrays = {name: np.empty(most_samples, kind) for name, kind in kinds.items()}
        self._starts = [0]
        self._rates_hz: list[float] = []
        self._seeds: list[int] = []
        self._is_one_pass: list[bool] = []
        self._breaks: list[np.ndarray] = []
        self._touched: list[np.ndarray] = []

    def add(
        self,
        sky_deg: tuple[np.ndarray, np.ndarray],
        horizontal_deg: tuple[np.ndarray, np.ndarray],
        flags: np.ndarray,
        segment: np.ndarray,
        sample_rate_hz: float,
        seed: int,
    ) -> np.ndarray:
        """Add a stream, and return which of its samples are on the grid. Positions are in the grid's frame."""
        pixel, x, y = self._grid.locate(*sky_deg)
        good = (flags != ALL_FLAGGED) & (pixel >= 0)
        self._is_one_pass.append(is_one_pass(*sky_deg, good))
        entries = np.flatnonzero(np.diff(pixel, prepend=-2))
        touched, index = np.unique(pixel[entries], return_inverse=True)
        arrays = {
            "pixel": np.repeat(index, np.diff(entries, append=pixel.size)),
            "x": np.round(x * SUBPIXEL_STEPS),
            "y": np.round(y * SUBPIXEL_STEPS),
            "flags": flags,
            "airmass": relative_airmass(horizontal_deg[1], good, self._is_one_pass[-1]),
            "azimuth": azimuth_bins(horizontal_deg[0], good),
        }
        start = self._starts[-1]
        for name, values in arrays.items():
            self._arrays[name][start : start + pixel.size] = values
        self._starts.append(start + pixel.size)
        self._rates_hz.append(sample_rate_hz)
        self._seeds.append(seed)
        self._breaks.append(np.flatnonzero(np.diff(segment)) + 1)
        self._touched.append(touched)
        return pixel >= 0

    def finish(self) -> Streams:
        touched = _distinct(np.concatenate([np.empty(0, np.int64), *self._touched]))
        around = self._grid.neighbours(touched)
        pixels = _distinct(np.concatenate([touched, around.ravel()]))
        neighbours = np.full((pixels.size, 4), -1, np.int32)
        neighbours[np.searchsorted(pixels, touched)] = _places(pixels, around)
        arrays = {name: values[: self._starts[-1]] for name, values in self._arrays.items()}
        for start, stop, its_pixels in zip(self._starts, self._starts[1:], self._touched, strict=False):
            arrays["pixel"][start:stop] = _places(pixels, its_pixels)[arrays["pixel"][start:stop]]
        per_stream = np.array(self._starts), np.array(self._rates_hz, float), np.array(self._seeds, np.int64)
        one_pass = np.array(self._is_one_pass, bool)
        return Streams(*per_stream, one_pass, self._breaks, **arrays, pixels=pixels, neighbours=neighbours)


def relative_airmass(el_deg: np.ndarray, good: np.ndarray, is_shared: bool = False) -> np.ndarray:
    """1 / sin(elevation) less its mean, or zeros at constant elevation.

    A stream needs some range of elevation to fix an amplitude of its own, but none to follow a shared one.
    """
    if not good.any() or np.ptp(el_deg[good]) < (1e-9 if is_shared else _MIN_ELEVATION_RANGE_DEG):
        return np.zeros(el_deg.size, np.float32)
    airmass = 1 / np.sin(np.radians(np.clip(el_deg.astype(float), _LOWEST_ELEVATION_DEG, 90)))
    return np.where(good, airmass - airmass[good].mean(), 0).astype(np.float32)


def is_one_pass(lon_deg: np.ndarray, lat_deg: np.ndarray, good: np.ndarray) -> bool:
    """Whether a stream goes from one place to another without turning back."""
    points = np.flatnonzero(good)
    if points.size < 2:
        return False
    points = points[(_TRACK_POINTS * points.size).astype(int)]
    lon, lat = np.radians(lon_deg[points], dtype=float), np.radians(lat_deg[points], dtype=float)
    track = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    length = np.linalg.norm(np.diff(track), axis=0).sum()
    return bool(length < _MOST_DETOUR * np.linalg.norm(track[:, -1] - track[:, 0]))


def azimuth_bins(az_deg: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Where each sample lies in the stream's own sweep of azimuth, which may cross north. Zeros if it has none."""
    bins = np.zeros(az_deg.size, np.uint8)
    steps = np.diff(az_deg[good].astype(float), prepend=az_deg[good][:1])
    swept = np.cumsum(steps - 360 * np.round(steps / 360))
    if swept.size and np.ptp(swept) >= _MIN_AZIMUTH_RANGE_DEG:
        bins[good] = np.round((swept - swept.min()) * ((AZIMUTH_BINS - 1) / np.ptp(swept)))
    return bins


def _distinct(pixels: np.ndarray) -> np.ndarray:
    pixels.sort()
    return pixels[(np.diff(pixels, prepend=-1) > 0) & (pixels >= 0)]


def _places(pixels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.where(wanted >= 0, np.searchsorted(pixels, wanted), -1)
