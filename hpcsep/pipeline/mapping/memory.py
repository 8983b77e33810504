"""A rank's memory in the map stage: how much the data would take, and how it is kept within the budget.

A rank whose data are too large divides them into lanes. Each lane acts as a rank of its own, but they take turns, and
the arrays of those that wait can be moved to scratch space.
"""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from hpcsep.io.atomic import writing
from hpcsep.job import Job
from hpcsep.parallel.team import Team
from hpcsep.pipeline.mapping.spool import scratch_folder

Value = TypeVar("Value")

# Measured peaks, in bytes. A visit is a run of samples within one pixel and one offset.
PROCESS_BYTES = 235e6  # Python and the libraries
_PER_SAMPLE_BINNED = 18
_PER_SAMPLE, _PER_VISIT, _PER_OFFSET = 28, 115, 130
_PER_VISIT_AND_DRAW = 4
_PER_PIXEL_TOUCHED = 200
_PER_PIXEL_ANCHORED = 1300  # the anchor's sparse matrices, which tie each pixel to about 20 nodes
_PER_PIXEL_ON_ROOT = 130

_FORECAST_MARGIN = 1.3
_LANES_IN_MEMORY = 3  # a lane takes at most this part of the room, which leaves the rest for a wrong forecast
_LEAST_AUTOMATIC_BUDGET = 2e9
_USUAL_SPEED_DEG_PER_S = 0.3
_RANKS_ON_NODE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_NTASKS_PER_NODE", "SLURM_CPUS_ON_NODE")


@dataclass(frozen=True)
class Sampling:
    """How the data lie on the sky, as far as memory depends on it."""

    speed_deg_per_s: float = 0.0  # the beam's mean speed; 0 if it is not known
    sample_rate_hz: float = 50.0
    largest_scan: int = 0  # in samples, summed over its feeds. A scan is never divided between lanes.

    def including(self, speed_deg_per_s: float, sample_rate_hz: float, n_samples: int) -> "Sampling":
        """Return the sampling with one more scan counted. The scan that moves furthest in a sample stands for all."""
        is_faster = (
            not self.largest_scan or speed_deg_per_s / sample_rate_hz > self.speed_deg_per_s / self.sample_rate_hz
        )
        pace = (speed_deg_per_s, sample_rate_hz) if is_faster else (self.speed_deg_per_s, self.sample_rate_hz)
        return Sampling(*pace, max(self.largest_scan, n_samples))

    def bytes_per_sample(self, job: Job) -> float:
        """Estimate the memory that each sample takes while a plane is being destriped."""
        pixels = 60 * (self.speed_deg_per_s or _USUAL_SPEED_DEG_PER_S) / self.sample_rate_hz / job.map.pixel_arcmin
        offsets = 1 / max(round(job.destriper.baseline_seconds * self.sample_rate_hz), 1)
        # A track at a random angle crosses 4/π edges for each pixel's length; several in one step count once.
        crossings = math.tanh(4 / math.pi * pixels)
        visits, draws = crossings + offsets * (1 - crossings), max(job.destriper.noise_draws, job.map.noise_maps)
        return _PER_SAMPLE + (_PER_VISIT + _PER_VISIT_AND_DRAW * draws) * visits + _PER_OFFSET * offsets


def memory_budget_bytes(job: Job, n_ranks: int) -> float:
    """Return what one rank may use: `map.memory_gb`, or else what Slurm gave it, or else its share of the node."""
    if job.map.memory_gb:
        return job.map.memory_gb * 1e9

    def setting(name: str) -> int:
        return int(value) if (value := os.environ.get(name, "")).isdigit() else 0

    if setting("SLURM_MEM_PER_CPU"):
        return setting("SLURM_MEM_PER_CPU") * 2**20 * max(setting("SLURM_CPUS_PER_TASK"), 1)
    on_node = min(n_ranks, next(filter(None, map(setting, _RANKS_ON_NODE)), os.cpu_count() or 1))
    node_bytes = setting("SLURM_MEM_PER_NODE") * 2**20 or os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # Rank 0 alone holds a whole plane, and may borrow for it from its neighbours.
    return max(node_bytes / on_node, min(_LEAST_AUTOMATIC_BUDGET, node_bytes / 2))


@dataclass(frozen=True)
class MemoryPlan:
    """How the fullest rank will hold its data. Sizes are in bytes."""

    budget: float
    peak: float  # what it is expected to take
    least: float  # the smallest budget that would do
    scratch: float  # what it keeps on disk instead
    n_lanes: int  # the shares of its data that it works on in turn
    lane: float  # what one of them takes

    @classmethod
    def of(cls, job: Job, budget: float, n_samples: int, n_pixels: int, sampling: Sampling) -> "MemoryPlan":
        """Plan for a rank with `n_samples`, summed over its units, in a map of which `n_pixels` are observed."""
        per_sample, settings = sampling.bytes_per_sample(job), job.map
        per_pixel = _PER_PIXEL_ON_ROOT + 60 * bool(settings.splits) + 24 * job.bands.count * settings.spectral_index
        per_pixel += _PER_PIXEL_ANCHORED * bool(settings.anchor.file)
        fixed = PROCESS_BYTES + max(min(n_pixels, n_samples) * _PER_PIXEL_TOUCHED, n_pixels * per_pixel)
        data, smallest = n_samples * per_sample, min(sampling.largest_scan, n_samples) * per_sample
        # A cube is usually only binned, but a lane must have room for the destriper in case it is not.
        expected = n_samples * _PER_SAMPLE_BINNED if job.goal.is_spectral else data
        if fixed + _FORECAST_MARGIN * data <= budget or data <= smallest:
            return cls(budget, fixed + expected, fixed + smallest, 0, 1, data)
        lane = max((budget - fixed) / _LANES_IN_MEMORY, smallest, 1e6)
        spilt = expected if fixed + expected > budget - lane else 0
        peak = max(budget - lane / 2, fixed + smallest) if spilt else fixed + expected
        return cls(budget, peak, fixed + smallest, spilt, math.ceil(data / lane), lane)


def within_budget(job: Job, plan: MemoryPlan, team: Team, work: Callable[[Team], Value]) -> Value:
    """Call `work` with the team; or, if the data need it, once for each lane with the team of all lanes."""
    if plan.n_lanes == 1:
        return work(team)
    from hpcsep.numerics.paging import Pager, resident_bytes
    from hpcsep.parallel.lanes import run_in_lanes

    folder = scratch_folder(job)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        pager = Pager(folder, spare_bytes=int(plan.lane / 4))
    # What a user's own program holds beside hpcsep is not ours to save.
    limit = plan.budget + max(resident_bytes() - 2 * PROCESS_BYTES, 0) - 1.6 * plan.lane
    have_run: set[int] = set()
    bare_bytes = resident_bytes()

    def make_room(next_lane: int) -> None:
        nonlocal bare_bytes
        if resident_bytes() > limit:
            with writing(folder):
                pager.evict(have_run)
                have_run.clear()
                # Lanes also touch the few arrays that they share, and going through all is slow.
                if resident_bytes() > max(limit, bare_bytes + plan.lane / 4):
                    pager.evict()
                    bare_bytes = resident_bytes()
        have_run.add(next_lane)
        pager.hand_to(next_lane)

    def tracked(lane: Team) -> Value:
        with pager.tracking():
            return work(lane)

    try:
        return run_in_lanes(team, plan.n_lanes, tracked, make_room)
    finally:
        pager.close()
