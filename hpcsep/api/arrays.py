"""`make_map`: time streams with sky positions through the whole map-maker, without a file or a job."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcsep.calibration.glitches import find_glitches
from hpcsep.calibration.pointing import beam_samples
from hpcsep.io.fits_maps import Axes, Cards, write_map
from hpcsep.io.map_layout import as_sky_map, map_cards, map_layers
from hpcsep.io.map_reader import SkyMap
from hpcsep.job.map_settings import DestriperSettings, Map
from hpcsep.mapmaking.api import agree, as_rows
from hpcsep.mapmaking.arrays import PointedStream, fitting_grid, solve_planes
from hpcsep.mapmaking.framing import Framing, GridError, from_icrs
from hpcsep.mapmaking.grid import FlatGrid, Frame
from hpcsep.mapmaking.plane import PlaneSettings
from hpcsep.numerics.cg import SolverReport
from hpcsep.numerics.quantities import plain, plain_number
from hpcsep.numerics.series import median
from hpcsep.parallel.team import Team

if TYPE_CHECKING:
    from mpi4py import MPI

_PIXELS_PER_BEAM = 2.5
_SPIKE_SIGMAS = 7.0
_NOTABLE_LOSS = 0.05
_LONE_PLANE_GHZ = 0.001  # a header needs a width, and one frequency does not tell it


@dataclass(frozen=True)
class ArrayMap(SkyMap):
    """A map as `read_map` gives it, with whether the solver converged and which samples it used."""

    converged: bool
    iterations: int
    used: list[np.ndarray] = field(repr=False)  # for each of this rank's streams, in its shape
    _content: tuple[Axes, list[np.ndarray], Cards] = field(repr=False)

    def write(self, path: str | Path) -> None:
        """Write a FITS file like a job's, whole or not at all. Call it on one rank only."""
        axes, planes, cards = self._content
        write_map(Path(path), axes, map_layers(self.unit), lambda: planes, cards)


def make_map(
    temperature: Any,
    ra: Any,
    dec: Any = None,
    *,
    sample_rate: Any,
    beam_arcmin: Any,
    az: Any = None,
    el: Any = None,
    flags: Any = None,
    scan: Sequence[Any] | None = None,
    frequency_ghz: Any = None,
    pixel_arcmin: Any = None,
    frame: str = "icrs",
    projection: str = "auto",
    center_deg: Any = None,
    size_deg: Any = None,
    despike: bool = True,
    comm: MPI.Intracomm | None = None,
    **destriper: Any,
) -> ArrayMap:
    """Map time streams with fitted noise, rejection of interference, airmass and ground terms, and true errors.

    A stream is one detector's evenly spaced samples in one scan. A sample is left out if any of its values is masked or
    not finite. Astropy units are converted throughout.

    Parameters
    ----------
    temperature : array or list of arrays
        This rank's streams in K: a 1-D array, an array (stream, sample) or a list of 1-D arrays. For several frequency
        planes, each stream is (plane, sample).
    ra, dec : array or list of arrays
        ICRS positions in degrees, as (sample,) for all streams or with one row for each. `ra` may instead hold
        SkyCoords in any frame, without `dec`.
    sample_rate : float
        Samples per second.
    beam_arcmin : float
        The beam's FWHM.
    az, el : array or list of arrays, optional
        Azimuth and elevation in degrees, shaped like `ra`. Without `el` no airmass is fitted, and without `az` no
        ground pick-up.
    flags : array or list of arrays, optional
        True for the samples to ignore, shaped like `ra`.
    scan : sequence, optional
        A label for each stream, the same for streams that were taken together and so share their atmosphere. The
        atmosphere is solved with the map for the streams of one label, one length and one rank, so keep a scan on one
        rank.
    frequency_ghz : array, optional
        The centres of the planes, rising in equal steps. Without it, the header's frequency is 0.
    pixel_arcmin : float, optional
        The side of a pixel, by default 0.4 of the beam's FWHM.
    frame, projection, center_deg, size_deg : optional
        The keys of the same names in a job's [map] table. By default the map covers the data.
    despike : bool
        First flag the spikes and jumps that are sharper than the beam.
    comm : mpi4py communicator, optional
        All of its ranks must make this call together, with or without streams.
    **destriper
        Any keys of a job's [destriper] table.

    Returns
    -------
    ArrayMap
        The whole map, on every rank, as `read_map` gives it. It also has `converged`, `iterations`, `write(path)` and
        `used`, which tells for each of this rank's streams which samples went into the map.

    Raises
    ------
    ValueError
        On every rank, if an argument is wrong on any of them or no sample goes into the map.
    """
    team, fault, shared = Team(comm), "", None
    try:
        beam, rate_hz = _positive(beam_arcmin, "arcmin", "beam_arcmin"), _positive(sample_rate, "Hz", "sample_rate")
        pixel = beam / _PIXELS_PER_BEAM if pixel_arcmin is None else _positive(pixel_arcmin, "arcmin", "pixel_arcmin")
        stated = _map_settings(frame, projection, pixel, center_deg, size_deg)
        settings, centres_ghz = _plane_settings(destriper, pixel / beam), _frequencies(frequency_ghz)
        kelvin = _streams_of(temperature, centres_ghz.size)
        columns = _columns(len(kelvin), ra, dec, az, el, flags)
        rows = zip(kelvin, *columns, strict=True)
        streams = [_pointed(index, stated.frame, rate_hz, *each) for index, each in enumerate(rows)]
        if scan is not None and len(scan) != len(streams):
            raise ValueError(f"temperature has {len(streams)} streams, but scan has {len(scan)} labels")
        streams = (
            streams if scan is None else [replace(each, scan=str(its)) for each, its in zip(streams, scan, strict=True)]
        )
        shared = stated, settings, centres_ghz.tolist()
    except (ValueError, TypeError) as error:
        fault = str(error)
    agree(team, fault, **{"the grid, the frequencies and the solver's settings": shared})

    n_given = team.total(sum(np.isfinite(each.kelvin).sum() for each in streams))
    if despike:
        streams = [_despiked(each, beam) for each in streams]
    try:
        framing = Framing(stated.frame, stated.projection, pixel, stated.size_deg)
        grid = fitting_grid(streams, framing, stated.center_deg, team)
    except GridError as error:
        raise ValueError(f"{error} Set center_deg and size_deg, a larger pixel_arcmin or another projection.") from None
    finished, used = zip(*solve_planes(streams, centres_ghz.size, grid, settings, team), strict=True)
    planes = team.broadcast([plane.pixels for plane in finished])
    report = SolverReport.worst([plane.report for plane in finished])
    _check_outcome(sum(int(plane["hits"].sum()) for plane in planes) / n_given, report)

    width_ghz = float(np.diff(centres_ghz).mean()) if centres_ghz.size > 1 else _LONE_PLANE_GHZ
    axes = Axes(grid.header(), grid.shape if isinstance(grid, FlatGrid) else None, centres_ghz.tolist(), width_ghz)
    cards = map_cards(beam, report)
    by_stream = [np.reshape([plane[index] for plane in used], each.shape) for index, each in enumerate(kelvin)]
    outcome: dict[str, Any] = {"converged": report.converged, "iterations": report.iterations, "used": by_stream}
    return ArrayMap(**vars(as_sky_map(axes, "K", planes, cards)) | outcome, _content=(axes, planes, cards))


def _check_outcome(used_share: float, report: SolverReport) -> None:
    causes = "off the grid, in streams that never change, spikes, or contradicted by the other streams"
    if not used_share:
        raise ValueError(f"No sample went into the map: all are {causes}. Check frame, center_deg and size_deg.")
    if used_share < 1 - _NOTABLE_LOSS:
        warnings.warn(f"{1 - used_share:.0%} of the samples were left out: {causes}. See `used`.", stacklevel=3)
    if not report.converged:
        warnings.warn(f"The destriper did not converge ({report.reason}). Raise max_iterations.", stacklevel=3)


def _positive(value: Any, unit: str, name: str) -> float:
    number = plain_number(value, unit, name)
    if not 0 < number < np.inf:
        raise ValueError(f"{name} should be a positive number, not {value!r}")
    return number


def _map_settings(frame: str, projection: str, pixel_arcmin: float, center_deg: Any, size_deg: Any) -> Map:
    if hasattr(center_deg, "transform_to"):
        place = center_deg.transform_to(frame).spherical
        center_deg = place.lon.deg, place.lat.deg
    pairs = {"center_deg": center_deg, "size_deg": size_deg}
    given = {name: plain(pair, "deg", name).tolist() for name, pair in pairs.items() if pair is not None}
    return Map.model_validate({"frame": frame, "projection": projection, "pixel_arcmin": pixel_arcmin} | given)


def _plane_settings(options: dict[str, Any], pixel_beams: float) -> PlaneSettings:
    if "baseline_seconds" in options:
        options = options | {"baseline_seconds": plain_number(options["baseline_seconds"], "s", "baseline_seconds")}
    return PlaneSettings(**DestriperSettings.model_validate(options).of_one_plane(), pixel_beams=pixel_beams)


def _frequencies(frequency_ghz: Any) -> np.ndarray:
    centres = np.ravel(plain(0.0 if frequency_ghz is None else frequency_ghz, "GHz", "frequency_ghz")).astype(float)
    steps = np.diff(centres)
    if not (centres.size and np.all(centres >= 0) and np.all(steps > 0) and np.allclose(steps, steps[:1], 1e-3, 0)):
        raise ValueError(f"frequency_ghz should rise in equal steps, not {centres.tolist()}")
    return centres


def _streams_of(temperature: Any, n_planes: int) -> list[np.ndarray]:
    rows = as_rows(temperature, "K", "temperature")
    is_one_stream = isinstance(rows, np.ndarray) and rows.size and rows.ndim <= (1 if n_planes == 1 else 2)
    streams = [np.asarray(row, float) for row in ([rows] if is_one_stream else rows)]
    for index, stream in enumerate(streams):
        if stream.ndim not in (1, 2) or len(np.atleast_2d(stream)) != n_planes:
            raise ValueError(
                f"stream {index} of temperature has the shape {stream.shape}, but it should be (sample,) or "
                f"(plane, sample), with a frequency_ghz for each plane; there are {n_planes}"
            )
    return streams


def _columns(n_streams: int, ra: Any, dec: Any, az: Any, el: Any, flags: Any) -> list[list[np.ndarray]]:
    """RA, Dec, azimuth, elevation and flags, each with a row for every stream."""
    if dec is None:
        ra, dec = _icrs_of(ra)
    angles = {"ra": ra, "dec": dec, "az": 0.0 if az is None else az, "el": 90.0 if el is None else el}
    named = {name: as_rows(values, "deg", name) for name, values in angles.items()}
    named["flags"] = as_rows(False if flags is None else flags, "", "flags", fill=True)
    columns = []
    for name, rows in named.items():
        columns.append([rows] * n_streams if isinstance(rows, np.ndarray) and rows.ndim < 2 else list(rows))
        if len(columns[-1]) != n_streams:
            raise ValueError(f"temperature has {n_streams} streams, but {name} has {len(rows)}")
    return columns


def _icrs_of(places: Any) -> tuple[Any, Any]:
    if isinstance(places, list | tuple):
        pairs = [_icrs_of(each) for each in places]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    if not hasattr(places, "icrs"):
        raise ValueError("give dec with ra, or a SkyCoord in the place of both")
    spherical = places.icrs.spherical
    return spherical.lon, spherical.lat


def _pointed(
    index: int, frame: Frame, rate_hz: float, kelvin: np.ndarray, ra: Any, dec: Any, az: Any, el: Any, flags: Any
) -> PointedStream:
    n_samples = kelvin.shape[-1]
    for name, row in {"ra": ra, "dec": dec, "az": az, "el": el, "flags": flags}.items():
        if np.shape(row) not in ((), (n_samples,), kelvin.shape if name == "flags" else ()):
            raise ValueError(f"stream {index} has {n_samples} samples, but its {name} has the shape {np.shape(row)}")
    angles = np.array([np.broadcast_to(row, n_samples) for row in (ra, dec, az, el)], float)
    is_pointed = np.isfinite(angles).all(axis=0)
    kelvin = np.atleast_2d(np.where(is_pointed & np.isfinite(kelvin) & (flags == 0), kelvin, np.nan))
    good = np.isfinite(kelvin).any(axis=0)
    if np.any(np.abs(angles[1::2, good]) > 90):
        raise ValueError(f"stream {index} has a dec or an el beyond ±90°")
    if np.any(good) and np.ptp(angles[3, good]) and angles[3, good].max() < np.pi / 2:
        raise ValueError(f"stream {index} never rises above {np.pi / 2:.1f}°. Give el in degrees, or with its unit")
    ra, dec, az, el = np.where(is_pointed, angles, 0.0)
    return PointedStream(kelvin, from_icrs(frame, ra, dec), (az, el), np.zeros(n_samples, int), rate_hz)


def _despiked(stream: PointedStream, beam_arcmin: float) -> PointedStream:
    """Without the spikes and jumps that the reduction of raw files would flag."""
    good, (lon, lat) = np.isfinite(stream.kelvin), stream.sky_deg
    adjacent = good[:, 1:] & good[:, :-1]
    if not adjacent.any():
        return stream
    width = beam_samples(lon[stream.good], lat[stream.good], beam_arcmin)
    kelvin, new_levels = stream.kelvin.copy(), np.zeros(lon.size, int)
    for row, is_good, joined in zip(kelvin, good, adjacent, strict=True):
        # The finder takes fractions of a level, which these data need not have.
        series = np.where(is_good, row - median(row[is_good]), 0)[None]
        series /= np.abs(series).max() or 1
        flags, jumps = find_glitches(series, 0 * series, joined[None], width, stream.sample_rate_hz, _SPIKE_SIGMAS)
        row[flags != 0], new_levels[jumps] = np.nan, 1
    return replace(stream, kelvin=kelvin, segment=np.cumsum(new_levels))
