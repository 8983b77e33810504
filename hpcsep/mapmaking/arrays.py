"""The whole map-maker on streams that are held in memory: their grid, and then each plane."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpcsep.mapmaking.finishing import FinishedPlane, Finisher
from hpcsep.mapmaking.framing import MAX_PIXELS, Framing, GridError, enclosing, middle, reach_of
from hpcsep.mapmaking.grid import FlatGrid, Grid
from hpcsep.mapmaking.noise import step_variance
from hpcsep.mapmaking.plane import PlaneSettings, solve_plane
from hpcsep.mapmaking.streams import ALL_FLAGGED, PlaneData, StreamsBuilder, is_one_pass
from hpcsep.numerics.astrometry import separation_deg
from hpcsep.numerics.series import median
from hpcsep.parallel.pixels import PixelExchange
from hpcsep.parallel.team import Team

_FEWEST_SAMPLES = 4  # from which a stream's noise is measured


@dataclass(frozen=True)
class PointedStream:
    """One detector's evenly spaced samples. Angles are in degrees, (sample,), and finite."""

    kelvin: np.ndarray  # (plane, sample), NaN where it is not to be used
    sky_deg: tuple[np.ndarray, np.ndarray]  # in the grid's frame
    horizontal_deg: tuple[np.ndarray, np.ndarray]  # azimuth and elevation; constant if they are not known
    segment: np.ndarray  # rises where the level jumps
    sample_rate_hz: float
    scan: str = ""  # shared by the streams that were taken together, if that is known

    @property
    def good(self) -> np.ndarray:
        """Whether each sample has a value in any plane."""
        return np.asarray(np.isfinite(self.kelvin).any(axis=0))

    @property
    def seed(self) -> int:
        """A random seed that is the same for streams that may share an atmosphere, so that the errors allow for it.

        Without a label those are the streams of one length. The rows of a raster are alike in that too, and must also
        end at one place.
        """
        if self.scan:
            return zlib.crc32(self.scan.encode())
        is_row = is_one_pass(*self.sky_deg, self.good)
        ends = [angle[[0, -1]].round(4) for angle in self.sky_deg] if is_row else []
        return zlib.crc32(np.append(self.segment.size, ends).tobytes())


def fitting_grid(
    streams: list[PointedStream], framing: Framing, center_deg: tuple[float, float] | None, team: Team
) -> Grid:
    """Make the grid that `framing` states, and take what it leaves open from the streams of all ranks.

    Without `center_deg` the grid is centred on the data. All ranks must call this together.
    """
    tracks = [(each.sky_deg[0][each.good], each.sky_deg[1][each.good]) for each in streams if each.good.any()]
    middles = [place for theirs in team.allgather([middle(*track) for track in tracks]) for place in theirs]
    if not middles:
        raise ValueError("there is no sample to map: all are masked, flagged or not finite")
    center = center_deg or middle(*np.transpose(middles))
    farthest = np.array([max((separation_deg(*track, *center).max() for track in tracks), default=0.0)])
    grid = framing.grid((center[0] % 360, center[1]), 2 * float(team.reduce(farthest, "max")[0]))
    if isinstance(grid, FlatGrid) and not framing.size_deg:
        reach = np.max([np.zeros(4), *(reach_of(grid, *track) for track in tracks)], axis=0)
        grid = enclosing(grid, team.reduce(reach, "max"), keep_center=center_deg is not None)
    if isinstance(grid, FlatGrid) and grid.n_pixels > MAX_PIXELS:
        raise GridError(f"A map of {grid.n_pixels:,} pixels is beyond the limit of {MAX_PIXELS:,}.")
    return grid


def solve_planes(
    pointed: list[PointedStream], n_planes: int, grid: Grid, settings: PlaneSettings, team: Team
) -> Iterator[tuple[FinishedPlane, list[np.ndarray]]]:
    """Destripe the streams one plane after another. All ranks must run through the iterator together.

    Parameters
    ----------
    pointed
        This rank's streams, each with `n_planes` planes.
    grid, settings
        The map's pixels, and the options of the solver.

    Returns
    -------
    Iterator
        For each plane, the finished plane, which has pixels on rank 0 alone, and for each of this rank's streams a mask
        of the samples that went into it.
    """
    order = np.argsort([each.scan for each in pointed], kind="stable")  # so that a scan's streams lie together
    pointed, places = [pointed[index] for index in order], np.argsort(order)
    builder = StreamsBuilder(grid, sum(each.segment.size for each in pointed))
    for each in pointed:
        flags = np.where(each.good, 0, ALL_FLAGGED)
        timing = each.segment, each.sample_rate_hz, each.seed
        builder.add(each.sky_deg, each.horizontal_deg, flags, *timing, shares_air=bool(each.scan))
    streams = builder.finish()
    exchange = PixelExchange(team, streams.pixels)
    finisher = Finisher(exchange, grid)
    for plane in range(n_planes):
        values, variance = np.empty(streams.pixel.size, np.float32), np.zeros(len(pointed))
        for index, each in enumerate(pointed):
            samples = each.kelvin[plane][np.isfinite(each.kelvin[plane])]
            variance[index] = _white_variance(samples)
            # The level is free anyway, and would use up the digits of single precision.
            values[streams.samples(index)] = each.kelvin[plane] - median(samples)
        used = np.isfinite(values) & (streams.pixel >= 0) & np.repeat(variance > 0, np.diff(streams.starts))
        flagged = replace(streams, flags=(~np.isfinite(values)).astype(np.uint16))
        data = PlaneData(np.nan_to_num(values, copy=False), np.ones(len(pointed), np.uint16), variance)
        solved = solve_plane(flagged, data, exchange, settings)
        used[solved.outliers] = False
        yield finisher.finish(solved), [used[streams.samples(index)] for index in places]


def _white_variance(samples: np.ndarray) -> float:
    """Measure a stream's white variance. One that is too short or never changes gets 0, which leaves it out."""
    if samples.size < _FEWEST_SAMPLES:
        return 0.0
    steps = float(np.var(np.diff(samples))) / 2
    robust = step_variance(samples)
    # Most steps of a coarsely rounded stream are 0.
    return max(robust, 1e-12 * steps) if robust else steps
