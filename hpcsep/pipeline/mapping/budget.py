"""What the map stage needs of memory and disk, and the refusal of a job that cannot fit."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from hpcsep.errors import JobError
from hpcsep.io.corrections import read_corrections
from hpcsep.io.fits_maps import MAX_HEALPIX_PLANES
from hpcsep.job import Job
from hpcsep.job.variables import most_parts
from hpcsep.mapmaking.framing import MAX_PIXELS
from hpcsep.mapmaking.grid import FlatGrid, Grid
from hpcsep.pipeline.mapping.geometry import stated_grid
from hpcsep.pipeline.mapping.memory import MemoryPlan, Sampling, memory_budget_bytes

MAX_VOXELS = 50_000_000_000  # in one file
MAX_INDEX_PLANES = 64

_PER_VOXEL_WRITTEN, _PER_VOXEL_SAVED = 20, 32

_FEW_SAMPLES = 1_000_000  # a rank holds these in about 50 MB
_TYPICAL_FIELD_DEG2 = 4.0
_TYPICAL_SIDEBANDS = 4


@dataclass(frozen=True)
class MapForecast:
    """The memory and disk space that the map stage is expected to need."""

    memory_bytes: int  # the peak of the fullest rank, within the budget if it can be
    least_memory_bytes: int  # with one scan at a time
    disk_bytes: int  # the finished maps
    scratch_bytes: int  # of all ranks: the planes, what memory cannot hold, and the checkpoints
    planes_per_batch: int  # always 1: the other planes wait in scratch space
    n_pixels: int
    memory: MemoryPlan


def shares_planes(job: Job, n_ranks: int, unit_samples: int) -> bool:
    """Tell whether each rank is to take all the streams and some of the planes, which suits very few data."""
    if job.destriper.share != "auto":
        return job.destriper.share == "planes"
    return n_ranks > 1 and job.bands.count > 1 and unit_samples < _FEW_SAMPLES


def forecast(
    job: Job,
    n_ranks: int,
    unit_samples: int,
    *,
    n_pixels: int | None = None,
    n_feeds: int = 19,
    sampling: Sampling | None = None,
) -> MapForecast:
    """Estimate the memory and disk space that a job's maps need.

    Parameters
    ----------
    n_ranks
        The number of ranks that will make them.
    unit_samples
        The number of samples, summed over all units.
    n_pixels
        The number of pixels in a plane. By default it follows from `map.size_deg`, or else from a field of 2° × 2°.
    n_feeds
        The number of feeds, which sets how many parts a split by feed has.
    sampling
        How fast the beam moves and how large the scans are, if that is known.

    Returns
    -------
    MapForecast
        The sizes in bytes, and how a rank's memory would hold its data.
    """
    settings, n_planes = job.map, job.bands.count
    if n_pixels is None:
        n_pixels = round(_TYPICAL_FIELD_DEG2 * (60 / settings.pixel_arcmin) ** 2)
        n_pixels = stated_grid(settings, (0, 0)).n_pixels if settings.size_deg else n_pixels
    samples = unit_samples if shares_planes(job, n_ranks, unit_samples) else -(-unit_samples // n_ranks)
    # Until the data are known, a map of a stated size is taken to be covered.
    observed = min(n_pixels, unit_samples // 4) if unit_samples else n_pixels * bool(settings.size_deg)
    memory = MemoryPlan.of(job, memory_budget_bytes(job, n_ranks), samples, observed, sampling or Sampling())

    n_files = 1 + settings.noise_maps + sum(most_parts(split, n_feeds) for split in settings.splits)
    n_files += sum(most_parts(split.replace("saddlebag", "feed"), n_feeds) for split in job.splits_by_feed)
    n_files += (1 + settings.noise_maps) * bool(settings.smooth_arcmin)
    all_planes = n_files * n_planes + 4 * _TYPICAL_SIDEBANDS * settings.terms + settings.spectral_index
    disk = all_planes * (observed if settings.projection == "healpix" else n_pixels) * _PER_VOXEL_WRITTEN
    spooled = (4 - 2 * (job.goal.is_spectral and not job.level2.lossless)) * n_planes * unit_samples
    scratch = all_planes * observed * _PER_VOXEL_SAVED + spooled + n_ranks * memory.scratch
    return MapForecast(int(memory.peak), int(memory.least), disk + 30_000 * n_files, int(scratch), 1, n_pixels, memory)


def check_fits(job: Job, n_ranks: int, unit_samples: int = 0, grid: Grid | None = None, n_feeds: int = 1) -> None:
    """Refuse a map that is beyond the limits, the memory budget or the disk, as far as the arguments tell."""
    if job.map.corrections:
        read_corrections(job.map.corrections)
    grid = grid or stated_grid(job.map, job.map.center_deg or (0, 0))
    n_planes, is_flat = job.bands.count, isinstance(grid, FlatGrid)
    size = f"{grid.shape[1]:,} × {grid.shape[0]:,}" if isinstance(grid, FlatGrid) else f"{grid.n_pixels:,}"
    what = f"A map of {size} pixels and {n_planes} planes"
    smaller = "Raise map.pixel_arcmin, or set a smaller map.size_deg"
    if (is_flat or job.map.size_deg) and (grid.n_pixels > MAX_PIXELS or grid.n_pixels * n_planes > MAX_VOXELS):
        raise JobError(f"{what} is beyond the limits of {MAX_PIXELS:,} pixels and {MAX_VOXELS:,} voxels. {smaller}.")
    if not is_flat and n_planes > MAX_HEALPIX_PLANES:
        raise JobError(f"{what} is beyond HEALPix's {MAX_HEALPIX_PLANES} planes. Raise bands.width_ghz.")
    if job.map.spectral_index and not 2 <= n_planes <= MAX_INDEX_PLANES:
        raise JobError(f"map.spectral_index needs 2 to {MAX_INDEX_PLANES} bands, not {n_planes}. Set bands.width_ghz.")

    needs = forecast(job, n_ranks, unit_samples, n_pixels=grid.n_pixels, n_feeds=n_feeds)
    budget = memory_budget_bytes(job, n_ranks)
    if needs.least_memory_bytes > budget:
        raise JobError(
            f"{what} needs {needs.least_memory_bytes / 1e9:.3g} GB on a rank, but the budget is {budget / 1e9:.3g} GB. "
            f"{smaller}, or give each rank more memory (map.memory_gb)."
        )
    free = _free_bytes(job.output.directory)
    if needs.disk_bytes > free and not (job.output.directory / "maps").exists():
        raise JobError(
            f"{what} needs {needs.disk_bytes / 1e9:.3g} GB of disk, but {job.output.directory} has "
            f"{free / 1e9:.3g} GB free. {smaller}, or make room."
        )


def _free_bytes(directory: Path) -> float:
    try:
        return shutil.disk_usage(next(folder for folder in (directory, *directory.parents) if folder.exists())).free
    except OSError:
        return float("inf")  # writing will name the fault
