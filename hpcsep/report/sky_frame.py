"""The part of a map that is shown, as a flat image, and the sky coordinates along its edges."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from hpcsep.io.map_reader import MapFile

_MOST_HEALPIX_IMAGE_PIXELS = 1_000_000
_LEAST_SIDE = 16
_MOST_TALLNESS = 1.5


@dataclass(frozen=True)
class Tick:
    """A label along an axis or a colour bar."""

    percent: float  # from the left, or from the bottom
    label: str
    degrees: float = 0.0  # of a sky coordinate


@dataclass(frozen=True)
class Projection:
    """The two that hpcsep writes: TAN, and CAR about the equator. Importing astropy's WCS would outlast the report."""

    is_tangent: bool
    reference_deg: tuple[float, float]
    reference_pixel: tuple[float, float]  # from 0
    steps_deg: tuple[float, float]

    @classmethod
    def of(cls, header: Any) -> "Projection":
        """From the FITS header of a flat map."""
        values, steps = ((header[f"{key}1"], header[f"{key}2"]) for key in ("CRVAL", "CDELT"))
        return cls(header["CTYPE1"].endswith("TAN"), values, (header["CRPIX1"] - 1, header["CRPIX2"] - 1), steps)

    def to_sky_deg(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longitude and latitude of pixels counted from 0. The longitude is continuous, and not wrapped."""
        east, north = (
            (x - self.reference_pixel[0]) * self.steps_deg[0],
            (y - self.reference_pixel[1]) * self.steps_deg[1],
        )
        if not self.is_tangent:
            return self.reference_deg[0] + east, north
        east, north, lat0 = np.radians(east), np.radians(north), np.radians(self.reference_deg[1])
        along, up = np.cos(lat0) - north * np.sin(lat0), np.sin(lat0) + north * np.cos(lat0)
        lon, lat = np.unwrap(np.arctan2(east, along)), np.arctan2(up, np.hypot(east, along))
        return self.reference_deg[0] + np.degrees(lon), np.degrees(lat)

    def to_pixel(self, lon_deg: np.ndarray, lat_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_sky_deg`."""
        east, north = lon_deg - self.reference_deg[0], lat_deg
        if self.is_tangent:
            lon, lat, lat0 = np.radians(east), np.radians(lat_deg), np.radians(self.reference_deg[1])
            near = np.maximum(np.sin(lat0) * np.sin(lat) + np.cos(lat0) * np.cos(lat) * np.cos(lon), 1e-3)
            east = np.degrees(np.cos(lat) * np.sin(lon) / near)
            north = np.degrees((np.cos(lat0) * np.sin(lat) - np.sin(lat0) * np.cos(lat) * np.cos(lon)) / near)
        return self.reference_pixel[0] + east / self.steps_deg[0], self.reference_pixel[1] + north / self.steps_deg[1]


@dataclass(frozen=True)
class SkyFrame:
    """The box about a map's observed pixels, as ranges of the rows and columns of its projection."""

    projection: Projection
    rows: range
    columns: range
    is_galactic: bool
    lookup: np.ndarray | None = None  # for HEALPix: each image pixel's row of the table, or -1

    @classmethod
    def of(cls, planes: MapFile) -> "SkyFrame":
        """The frame of an open map. A HEALPix map gets a plate carrée."""
        if planes.is_healpix:
            return _healpix_frame(planes)
        seen = np.zeros((planes.header["NAXIS2"], planes.header["NAXIS1"]), bool)
        for index in range(planes.frequency_ghz.size):
            seen |= planes.plane("HITS", index) > 0
        rows = _span(seen.max(axis=1), _LEAST_SIDE)
        columns = _span(seen.max(axis=0), max(_LEAST_SIDE, round(len(rows) / _MOST_TALLNESS)))
        return cls(Projection.of(planes.header), rows, columns, planes.header["CTYPE1"].startswith("GLON"))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self.rows), len(self.columns)

    @property
    def aspect(self) -> float:
        """The width over the height."""
        return len(self.columns) / len(self.rows)

    @property
    def axis_names(self) -> tuple[str, str]:
        """The names of the longitude and the latitude."""
        return ("Galactic longitude", "Galactic latitude") if self.is_galactic else ("Right ascension", "Declination")

    def image(self, plane: np.ndarray) -> np.ndarray:
        """The frame's part of a map's plane as (y, x), with 0 where there are no data."""
        if self.lookup is None:
            return np.nan_to_num(plane[self.rows.start : self.rows.stop, self.columns.start : self.columns.stop])
        return np.nan_to_num(np.append(plane, np.float32(0))[self.lookup])

    def ticks(self, axis: int, about: int) -> list[Tick]:
        """Round longitudes along the bottom edge (axis 0), or latitudes along the left (axis 1)."""
        share = np.linspace(0, 1, 2001)
        x = self.columns.start - 0.5 + len(self.columns) * share * (axis == 0)
        y = self.rows.start - 0.5 + len(self.rows) * share * (axis == 1)
        degrees, ticks = self.projection.to_sky_deg(x, y)[axis], []
        for value in MaxNLocator(about, steps=[1, 2, 5, 10]).tick_values(degrees.min(), degrees.max()):
            for at in np.flatnonzero(np.diff(degrees > value)):
                step = (value - degrees[at]) / (degrees[at + 1] - degrees[at]) * (share[at + 1] - share[at])
                shown = round(value, 6) % 360 if axis == 0 else round(value, 6) + 0.0
                ticks.append(Tick(100 * float(share[at] + step), f"{shown:.7g}°".replace("-", "−"), value))
        return ticks

    def grid_line(self, axis: int, degrees: float) -> str:
        """The points of an SVG polyline along one longitude (axis 0) or latitude (1), in percent from the top left."""
        x, y = np.meshgrid(*(np.linspace(span.start - 1, span.stop, 21) for span in (self.columns, self.rows)))
        other = self.projection.to_sky_deg(x, y)[1 - axis]
        along = np.linspace(other.min(), other.max(), 61 if self.projection.is_tangent else 2)
        fixed = np.full(along.size, degrees)
        x, y = self.projection.to_pixel(*((along, fixed) if axis else (fixed, along)))
        right, up = (x - self.columns.start + 0.5) / len(self.columns), (y - self.rows.start + 0.5) / len(self.rows)
        return " ".join(f"{100 * a:.3f},{100 * (1 - b):.3f}" for a, b in zip(right, up, strict=True))


def _span(seen: np.ndarray, least: int) -> range:
    places = np.flatnonzero(seen) if seen.any() else np.arange(seen.size)
    margin = max((least - (places[-1] + 1 - places[0]) + 1) // 2, 0)
    return range(max(places[0] - margin, 0), min(places[-1] + 1 + margin, seen.size))


def _healpix_frame(planes: MapFile) -> SkyFrame:
    """A plate carrée with up to three image pixels to a HEALPix pixel's side."""
    import astropy_healpix as healpix
    from astropy import units

    nside, pixels = planes.header["NSIDE"], planes.healpix_pixels()
    pixel_deg = healpix.nside_to_pixel_resolution(nside).to_value("deg")
    sampled = pixels[:: pixels.size // _MOST_HEALPIX_IMAGE_PIXELS + 1]
    lon, lat = (each.deg for each in healpix.healpix_to_lonlat(sampled, nside, order="nested"))
    lon.sort()
    gaps = np.diff(lon, append=lon[0] + 360)
    south, north = max(lat.min() - pixel_deg, -90), min(lat.max() + pixel_deg, 90)
    stretch = 1 / max(np.cos(np.radians((south + north) / 2)), 0.05)
    middle_deg, width_deg = lon[gaps.argmax()] - (360 - gaps.max()) / 2, 360 - gaps.max() + 2 * pixel_deg * stretch
    width_deg = min(max(width_deg, (north - south) * stretch / _MOST_TALLNESS), 360)
    step_deg = max(pixel_deg / 3, np.sqrt(width_deg / stretch * (north - south) / _MOST_HEALPIX_IMAGE_PIXELS))
    n_rows, n_columns = max(int((north - south) / step_deg), 1), max(int(width_deg / stretch / step_deg), 1)

    on_equator = (n_columns - 1) / 2, -0.5 - south / step_deg
    projection = Projection(False, (middle_deg, 0), on_equator, (-step_deg * stretch, step_deg))
    lon, lat = projection.to_sky_deg(*np.indices((n_rows, n_columns))[::-1])
    wanted = healpix.lonlat_to_healpix(lon % 360 * units.deg, lat * units.deg, nside, order="nested")
    places = np.searchsorted(pixels, wanted).clip(max=pixels.size - 1)
    lookup = np.where(pixels[places] == wanted, places, -1)
    return SkyFrame(projection, range(n_rows), range(n_columns), planes.header["COORDSYS"] == "G", lookup)
