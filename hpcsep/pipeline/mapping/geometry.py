"""From a job's [map] table, and the data where it is silent, to a grid."""

from dataclasses import dataclass

import numpy as np

from hpcsep.errors import JobError
from hpcsep.job import Job
from hpcsep.job.map_settings import Map
from hpcsep.mapmaking.framing import Framing, GridError, enclosing, from_icrs, middle
from hpcsep.mapmaking.grid import FlatGrid, Frame, Grid
from hpcsep.model.observation import Site
from hpcsep.pipeline.mapping.unit_table import UnitTable
from hpcsep.pipeline.selection import field_name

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
        """Convert ICRS pointing to longitude and latitude in the map's frame, in degrees.

        If a moving body is tracked, each sample keeps its offset from the body, and the body is put at the centre.
        """
        if not self.target:
            return from_icrs(self.frame, ra_deg, dec_deg)
        from hpcsep.numerics import astrometry

        body = from_icrs(self.frame, *astrometry.body_icrs(self.target, mjd, site)[:2])
        return astrometry.displaced(
            *self.center_deg, *astrometry.offsets_deg(*from_icrs(self.frame, ra_deg, dec_deg), *body)
        )


def survey_field(job: Job, table: UnitTable, kept: np.ndarray) -> Field:
    """Work out the sources, centre, extent and dates of the `kept` units, and whether a body is to be tracked."""
    from hpcsep.numerics import astrometry

    settings, sources, mjd = job.map, table.source_names(kept), table.column("mjd_middle")[kept]
    body = _observed_body(sources, table, kept[0])
    target = {"auto": None if settings.center_deg else body, "none": None}.get(settings.track, settings.track)
    if target:
        site = table.sites[table.unit_scan[kept[0]]]
        lon, lat = from_icrs(settings.frame, *astrometry.body_icrs(target, mjd.min(keepdims=True), site)[:2])
    else:
        lon, lat = from_icrs(settings.frame, table.units["ra_deg"][kept], table.units["dec_deg"][kept])
    center = settings.center_deg or middle(lon.astype(float), lat.astype(float))
    spread_deg = 0.0 if target else 2 * float(astrometry.separation_deg(lon, lat, *center).max())
    half_day = table.column("seconds")[kept] / 2 / 86400
    mjd_range = float(np.min(mjd - half_day)), float(np.max(mjd + half_day))
    smeared = body if settings.track == "auto" and not target else None
    mixed = len(set(map(field_name, sources))) > 1 and not (job.input.sources or settings.size_deg)
    return Field(sources, settings.frame, (center[0] % 360, center[1]), spread_deg, target, smeared, mjd_range, mixed)


def _observed_body(sources: list[str], table: UnitTable, unit: int) -> str | None:
    """The moving body that the data are named after and point at."""
    from hpcsep.numerics import astrometry

    names = {source.partition(",")[0].strip().lower() for source in sources}
    if len(names) > 1 or (name := names.pop()) not in astrometry.BODIES:
        return None
    ra, dec, _ = astrometry.body_icrs(name, table.scans["mjd_middle"][table.unit_scan[unit]])
    distance = astrometry.separation_deg(ra, dec, table.units["ra_deg"][unit], table.units["dec_deg"][unit])
    return name if distance < _ON_TARGET_DEG else None


def stated_grid(settings: Map, center_deg: tuple[float, float], spread_deg: float = 0.0) -> Grid:
    """Make the job's grid. A flat one without a stated size is a single pixel, for `widened` to widen."""
    framing = Framing(settings.frame, settings.projection, settings.pixel_arcmin, settings.size_deg)
    try:
        return framing.grid(center_deg, spread_deg)
    except GridError as error:
        raise JobError(f'{error} Make map.size_deg smaller, or set map.projection = "tan" or "healpix".') from None


def widened(grid: FlatGrid, reach: np.ndarray, keep_center: bool) -> FlatGrid:
    """Widen a grid to hold the data, which `reach` this many pixels from the centre towards -x, -y, +x and +y."""
    try:
        return enclosing(grid, reach, keep_center)
    except GridError as error:
        raise JobError(
            f"{error} Choose a field with input.sources, "
            'set map.center_deg and map.size_deg, or set map.projection = "car" or "healpix".'
        ) from None
