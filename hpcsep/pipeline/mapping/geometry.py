"""From a job's [map] table, and the data where it is silent, to a grid."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hpcsep.errors import JobError
from hpcsep.job import Job
from hpcsep.job.map_settings import Map
from hpcsep.mapmaking.grid import FlatGrid, Frame, Grid, HealpixGrid
from hpcsep.model.observation import Site
from hpcsep.pipeline.mapping.unit_table import UnitTable
from hpcsep.pipeline.selection import field_name

_WIDEST_AUTOMATIC_TAN_DEG = 30.0
_HIGHEST_CAR_CENTRE_DEG = 85.0
_CENTRE_DECIMALS = 4
_ON_TARGET_DEG = 5.0


@dataclass(frozen=True)
class Field:
    """What was observed, as far as the records tell."""

    sources: list[str]
    frame: Frame
    center_deg: tuple[float, float]  # in `frame`
    spread_deg: float  # twice the distance to the farthest unit
    target: str | None  # the moving body that is held at the centre
    smeared: str | None  # one that was observed and is not held, though the job does not say so
    mjd_range: tuple[float, float]
    mixed: bool  # there are several fields, and the job has neither chosen them nor bounded the map

    def to_frame(
        self, ra_deg: np.ndarray, dec_deg: np.ndarray, mjd: np.ndarray, site: Site
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self.target:
            return _from_icrs(self.frame, ra_deg, dec_deg)
        from hpcsep.numerics import astrometry

        body = _from_icrs(self.frame, *astrometry.body_icrs(self.target, mjd, site)[:2])
        return astrometry.displaced(
            *self.center_deg, *astrometry.offsets_deg(*_from_icrs(self.frame, ra_deg, dec_deg), *body)
        )


def _from_icrs(frame: Frame, ra_deg: np.ndarray, dec_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from hpcsep.numerics.astrometry import icrs_to_galactic

    return (ra_deg, dec_deg) if frame == "icrs" else icrs_to_galactic(ra_deg, dec_deg)


def survey_field(job: Job, catalogue: UnitTable, kept: np.ndarray) -> Field:
    from hpcsep.numerics import astrometry

    settings, sources, mjd = job.map, catalogue.source_names(kept), catalogue.per_unit("mjd_middle")[kept]
    body = _observed_body(sources, catalogue, kept[0])
    target = {"auto": None if settings.center_deg else body, "none": None}.get(settings.track, settings.track)
    if target:
        site = catalogue.sites[catalogue.unit_scan[kept[0]]]
        lon, lat = _from_icrs(settings.frame, *astrometry.body_icrs(target, mjd.min(keepdims=True), site)[:2])
    else:
        lon, lat = _from_icrs(settings.frame, catalogue.units["ra_deg"][kept], catalogue.units["dec_deg"][kept])
    center = settings.center_deg or _middle(lon.astype(float), lat.astype(float))
    spread_deg = 0.0 if target else 2 * float(astrometry.separation_deg(lon, lat, *center).max())
    half_day = catalogue.per_unit("seconds")[kept] / 2 / 86400
    mjd_range = float(np.min(mjd - half_day)), float(np.max(mjd + half_day))
    smeared = body if settings.track == "auto" and not target else None
    mixed = len(set(map(field_name, sources))) > 1 and not (job.input.sources or settings.size_deg)
    return Field(sources, settings.frame, (center[0] % 360, center[1]), spread_deg, target, smeared, mjd_range, mixed)


def _observed_body(sources: list[str], catalogue: UnitTable, unit: int) -> str | None:
    """The moving body that the data are named after and point at."""
    from hpcsep.numerics import astrometry

    names = {source.partition(",")[0].strip().lower() for source in sources}
    if len(names) > 1 or (name := names.pop()) not in astrometry.BODIES:
        return None
    ra, dec, _ = astrometry.body_icrs(name, catalogue.scans["mjd_middle"][catalogue.unit_scan[unit]])
    distance = astrometry.separation_deg(ra, dec, catalogue.units["ra_deg"][unit], catalogue.units["dec_deg"][unit])
    return name if distance < _ON_TARGET_DEG else None


def _middle(lon_deg: np.ndarray, lat_deg: np.ndarray) -> tuple[float, float]:
    """The middle of the shortest arc that holds every longitude, and of the latitudes."""
    ordered = np.sort(lon_deg % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    lon = ordered[gaps.argmax()] - (360 - gaps.max()) / 2
    return round(float(lon % 360), _CENTRE_DECIMALS), round(float(lat_deg.min() + lat_deg.max()) / 2, _CENTRE_DECIMALS)


def pixel_counts(settings: Map) -> tuple[int, int]:
    """Rows and columns of the stated size, or one pixel if none is."""
    columns, rows = (max(round(size * 60 / settings.pixel_arcmin), 1) for size in settings.size_deg or (0, 0))
    return rows, columns


def stated_grid(settings: Map, center_deg: tuple[float, float], spread_deg: float = 0.0) -> Grid:
    """The job's grid. A flat one without a stated size is a single pixel, for `enclosing` to widen."""
    if settings.projection == "healpix":
        nside = HealpixGrid.nearest_nside(settings.pixel_arcmin)
        return HealpixGrid(settings.frame, nside, center_deg, settings.size_deg)
    is_wide = max(settings.size_deg or [spread_deg]) > _WIDEST_AUTOMATIC_TAN_DEG
    projection: Literal["tan", "car"] = "tan"
    if settings.projection == "car" or (settings.projection == "auto" and is_wide):
        projection = "car"
    rows, columns = pixel_counts(settings)
    middle = (columns - 1) / 2, (rows - 1) / 2
    return _checked(FlatGrid(settings.frame, projection, center_deg, settings.pixel_arcmin, (rows, columns), middle))


def enclosing(grid: FlatGrid, reach: np.ndarray, keep_center: bool) -> FlatGrid:
    """The grid that holds the data, which reach this many pixels from the centre: to -x, -y, +x and +y."""
    if not np.isfinite(reach).all():
        raise JobError(
            "The data lie too far apart for one TAN map. Choose a field with input.sources, "
            'set map.center_deg and map.size_deg, or set map.projection = "car" or "healpix".'
        )
    reach = np.floor(np.maximum(reach, 0) + 0.5 + 1e-6).astype(int)
    left, below, right, above = np.tile(np.maximum(reach[:2], reach[2:]), 2) if keep_center else reach
    shape = int(below + above + 1), int(left + right + 1)
    return replace(grid, shape=shape, center_pixel=(float(left), float(below)))


def _checked(grid: FlatGrid) -> FlatGrid:
    if grid.projection == "tan":
        return grid
    latitude, (lon_step, lat_step) = abs(grid.center_deg[1]), grid.steps_deg
    too_high = latitude > _HIGHEST_CAR_CENTRE_DEG or latitude + lat_step * (grid.shape[0] - 1) / 2 > 90
    if too_high or -lon_step * (grid.shape[1] - 1) > 360:
        raise JobError(
            f"A CAR map of {grid.shape[1]} × {grid.shape[0]} pixels about latitude {grid.center_deg[1]:g}° would pass "
            'or wrap round a pole. Make map.size_deg smaller, or set map.projection = "tan" or "healpix".'
        )
    return grid
