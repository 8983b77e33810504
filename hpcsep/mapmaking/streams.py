"""One rank's time streams: what all planes share, and what each plane adds."""

from dataclasses import dataclass, replace

import numpy as np

from hpcsep.mapmaking.grid import Grid
from hpcsep.numerics.airmass import airmass_at

SUBPIXEL_STEPS = 254  # a sample's place in its pixel, from -127 to 127
AZIMUTH_BINS = 256
HEADINGS = 256
FLAG_BITS = 16
ALL_FLAGGED = 2**FLAG_BITS - 1
_MIN_ELEVATION_RANGE_DEG = _MIN_AZIMUTH_RANGE_DEG = 0.05
# Few points along a track are blind to its jitter, and uneven steps between them are not fooled by a periodic scan.
_TRACK_POINTS = np.sort(np.arange(64) * (np.sqrt(5) - 1) / 2 % 1)
_HEADING_SAMPLES = 2
_MOST_DETOUR = 1.3  # of a single pass: its length over the distance between its ends


@dataclass(frozen=True)
class Streams:
    """One rank's pointing and flags, which all planes share.

    The streams lie end to end. A sample's `pixel` is an index into `pixels`, those of the grid that this rank holds.
    """

    starts: np.ndarray  # (stream + 1,)
    sample_rate_hz: np.ndarray  # (stream,)
    seed: np.ndarray  # (stream,) the same for streams that were taken together
    scan_starts: np.ndarray  # (scan + 1,) the first of each run of streams that share their times and their atmosphere
    direction: np.ndarray  # (stream, 3) its mean unit vector on the sky
    sweep_deg: np.ndarray  # (stream, 2) the azimuths of its first bin and its last, which are equal if it has no sweep
    elevation_deg: np.ndarray  # (stream,) the mean
    is_one_pass: np.ndarray  # (stream,) it crosses the sky once, as one row of a raster does
    breaks: list[np.ndarray]  # per stream, the samples that follow a jump or a gap in time
    pixel: np.ndarray  # (sample,) int32, -1 off the grid
    x: np.ndarray  # (sample,) int8
    y: np.ndarray
    flags: np.ndarray  # (sample,) uint16: one bit for each group of planes
    airmass: np.ndarray  # (sample,) float32
    azimuth: np.ndarray  # (sample,) uint8
    heading: np.ndarray  # (sample,) uint8: the angle of the scan's line on the sky, in HEADINGS steps of a half turn
    pixels: np.ndarray  # the grid's numbers of the pixels that are touched, and of their neighbours
    neighbours: np.ndarray  # (pixel, 4) int32: left, right, below and above, or -1
    positions: np.ndarray  # (2, pixel) float32: x and y in a plane, in pixels

    def __len__(self) -> int:
        return self.starts.size - 1

    def samples(self, stream: int) -> slice:
        """Return the slice of the per-sample arrays that one stream takes up."""
        return slice(self.starts[stream], self.starts[stream + 1])

    @property
    def scan(self) -> np.ndarray:
        """Each stream's scan."""
        return np.repeat(np.arange(self.scan_starts.size - 1), np.diff(self.scan_starts))

    def has_own_airmass(self, stream: int) -> bool:
        """Tell whether the fit gives a stream's scan an airmass amplitude of its own, if it fits the airmass at all."""
        return bool(not self.is_one_pass[stream] and self.airmass[self.samples(stream)].any())

    def by_scan(self, per_stream: np.ndarray) -> np.ndarray:
        """Replace each stream's value by the mean over the streams of its scan."""
        sizes = np.diff(self.scan_starts)
        return np.repeat(np.add.reduceat(per_stream, self.scan_starts[:-1]) / sizes, sizes)

    def without(self, samples: np.ndarray) -> "Streams":
        """Return the streams with the listed samples flagged in every plane. These streams are not changed."""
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
        """Return the same plane with only the streams for which `chosen` (stream,) is true."""
        return PlaneData(self.values, self.flag_bit, self.variance * chosen)


class StreamsBuilder:
    """Takes the streams one by one, and keeps 14 bytes of each sample."""

    def __init__(self, grid: Grid, most_samples: int) -> None:
        self._grid = grid
        kinds = {"pixel": "i4", "x": "i1", "y": "i1", "flags": "u2", "airmass": "f4", "azimuth": "u1", "heading": "u1"}
        self._arrays = {name: np.empty(most_samples, kind) for name, kind in kinds.items()}
        self._starts = [0]
        self._rates_hz: list[float] = []
        self._seeds: list[int] = []
        self._scan_starts: list[int] = []
        self._last_scan: tuple[int, int, float] | None = None
        self._looks: list[list[float]] = []  # the direction, the sweep and the elevation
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
        shares_air: bool = True,
    ) -> np.ndarray:
        """Add a stream, and return which of its samples are on the grid. Positions are in the grid's frame.

        Consecutive streams of one seed, length and rate are a scan's feeds, unless `shares_air` is false.

        Parameters
        ----------
        sky_deg, horizontal_deg
            Each sample's longitude and latitude, and its azimuth and elevation.
        flags
            Each sample's flags, with one bit for each group of planes.
        segment
            Each sample's segment number. The stream breaks where that changes.
        seed
            Seeds the stream's draws of noise. Streams that were taken together should have the same one.
        """
        pixel, x, y = self._grid.locate(*sky_deg)
        good = (flags != ALL_FLAGGED) & (pixel >= 0)
        self._is_one_pass.append(is_one_pass(*sky_deg, good))
        scan = (seed, pixel.size, sample_rate_hz) if shares_air else None
        if scan is None or scan != self._last_scan:
            self._scan_starts.append(len(self._seeds))
        self._last_scan = scan
        azimuth, sweep_deg = _azimuth_sweep(horizontal_deg[0], good)
        points = (_TRACK_POINTS * pixel.size).astype(int)[: _TRACK_POINTS.size * (pixel.size > 0)]
        track = np.vstack([_unit_vectors(sky_deg[0][points], sky_deg[1][points]), horizontal_deg[1][points]])
        *direction, elevation_deg = np.nan_to_num(track).sum(axis=1) / _TRACK_POINTS.size
        self._looks.append([*direction, *sweep_deg, elevation_deg])
        entries = np.flatnonzero(np.diff(pixel, prepend=-2))
        touched, index = np.unique(pixel[entries], return_inverse=True)
        arrays = {
            "pixel": np.repeat(index, np.diff(entries, append=pixel.size)),
            "x": np.round(x * SUBPIXEL_STEPS),
            "y": np.round(y * SUBPIXEL_STEPS),
            "flags": flags,
            "airmass": relative_airmass(horizontal_deg[1], good, self._is_one_pass[-1]),
            "azimuth": azimuth,
            "heading": headings(*sky_deg),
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
        """Number the pixels that the streams touch, with their neighbours, and return the streams. Call it once."""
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
        scan_starts, looks = np.array([*self._scan_starts, one_pass.size]), np.reshape(self._looks, (-1, 6))
        # A scan's feeds stay on one side of north.
        first_deg = np.repeat(looks[scan_starts[:-1], 3], np.diff(scan_starts))
        sweep_deg = looks[:, 3:5] - 360 * np.round((looks[:, 3] - first_deg) / 360)[:, None]
        by_scan = scan_starts, looks[:, :3], sweep_deg, looks[:, 5]
        return Streams(
            *per_stream,
            *by_scan,
            one_pass,
            self._breaks,
            **arrays,
            pixels=pixels,
            neighbours=neighbours,
            positions=self._grid.positions(pixels),
        )


def relative_airmass(el_deg: np.ndarray, good: np.ndarray, is_shared: bool = False) -> np.ndarray:
    """Return 1 / sin(elevation) less its mean over the `good` samples, or zeros at constant elevation.

    A stream needs some range of elevation to fix an amplitude of its own, but none to follow a shared one.
    """
    if not good.any() or np.ptp(el_deg[good]) < (1e-9 if is_shared else _MIN_ELEVATION_RANGE_DEG):
        return np.zeros(el_deg.size, np.float32)
    airmass = airmass_at(el_deg)
    return np.where(good, airmass - airmass[good].mean(), 0).astype(np.float32)


def is_one_pass(lon_deg: np.ndarray, lat_deg: np.ndarray, good: np.ndarray) -> bool:
    """Tell whether a stream goes from one place to another without turning back."""
    points = np.flatnonzero(good)
    if points.size < 2:
        return False
    points = points[(_TRACK_POINTS * points.size).astype(int)]
    track = _unit_vectors(lon_deg[points], lat_deg[points])
    length = np.linalg.norm(np.diff(track), axis=0).sum()
    return bool(length < _MOST_DETOUR * np.linalg.norm(track[:, -1] - track[:, 0]))


def headings(lon_deg: np.ndarray, lat_deg: np.ndarray) -> np.ndarray:
    """Return the angle of the line along which each sample moves, from east through north, in 256ths of a half turn.

    It is measured over a few samples each way, which smooths the jitter.
    """
    lon, lat = (np.pad(each, _HEADING_SAMPLES, "edge") if each.size else each for each in (lon_deg, lat_deg))
    east, north = ((each[2 * _HEADING_SAMPLES :] - each[: lon_deg.size]).astype(np.float32) for each in (lon, lat))
    east = (east - 360 * np.round(east / 360)) * np.cos(np.radians(lat_deg, dtype=np.float32))
    angle = np.nan_to_num(np.arctan2(north, east), copy=False)
    return np.round(angle * (HEADINGS / np.pi)).astype(np.int16).astype(np.uint8)


def azimuth_bins(az_deg: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Return each sample's bin in the stream's own sweep of azimuth, which may cross north. Without one, all are 0."""
    return _azimuth_sweep(az_deg, good)[0]


def _azimuth_sweep(az_deg: np.ndarray, good: np.ndarray) -> tuple[np.ndarray, tuple[float, float]]:
    """The bins, and the azimuths of the first bin and the last."""
    bins, seen = np.zeros(az_deg.size, np.uint8), az_deg[good].astype(float)
    if not seen.size:
        return bins, (0.0, 0.0)
    steps = np.diff(seen, prepend=seen[0])
    swept = np.cumsum(steps - 360 * np.round(steps / 360))
    least, width = swept.min(), np.ptp(swept)
    first = float(seen[0] + least) % 360
    if width < _MIN_AZIMUTH_RANGE_DEG:
        return bins, (first, first)
    bins[good] = np.round((swept - least) * ((AZIMUTH_BINS - 1) / width))
    return bins, (first, first + width)


def _unit_vectors(lon_deg: np.ndarray, lat_deg: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lon_deg, dtype=float), np.radians(lat_deg, dtype=float)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _distinct(pixels: np.ndarray) -> np.ndarray:
    pixels.sort()
    return pixels[(np.diff(pixels, prepend=-1) > 0) & (pixels >= 0)]


def _places(pixels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.where(wanted >= 0, np.searchsorted(pixels, wanted), -1)
