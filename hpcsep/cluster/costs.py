"""Each stage's time, memory and disk as a function of the data. `python -m benchmarks.season` checks the rates."""

import math
from dataclasses import dataclass

import numpy as np

from hpcsep.errors import JobError
from hpcsep.io.level2 import stored_share
from hpcsep.job import Job
from hpcsep.model.observation import Observation
from hpcsep.model.scan import ARRAYS
from hpcsep.pipeline import mapping
from hpcsep.pipeline.mapping.memory import Sampling
from hpcsep.pipeline.selection import Work
from hpcsep.separation.spectra import BIN_CENTRES_HZ

# Seconds on one core of a recent server. A sample is one feed's; a value is one band of a sample.
START_SECONDS = 4.0
READ_SECONDS_PER_BYTE = 0.3e-9  # from memory: no file system is faster
_REDUCE_PER_BYTE = 0.6e-9
_INFLATE_PER_BYTE = 1.3e-9
_REDUCE_PER_UNIT = 0.025
_REDUCE_PER_SAMPLE = 3e-6
_REDUCE_PER_VALUE = 15e-9
_MAP_PER_UNIT = 4e-3
_MAP_PER_RECORD = 10e-6  # what rank 0 does alone with a unit's record
_MAP_PER_SOLVE = 0.05
_DESTRIPE_PER_VALUE = 1.3e-6
_BIN_PER_VALUE = 15e-9
_WRITE_PER_BYTE = 10e-9
_LANES_SLOWDOWN = 1.9  # of the computing, when the data exceed the budget
_REPORT_SECONDS = 6.0
_REPORT_PER_UNIT = 110e-6

# Bytes.
_PROCESS = 215e6  # Python and the libraries
_WORKING_PER_SAMPLE = 1200
_ROOT_PER_SCAN = 1000
_REPORT_PROCESS = 150e6
_REPORT_MEMORY_PER_UNIT = 60
_REPORT_DISK = 0.4e6
_FILE_OVERHEAD = 18e3
_RECORD = 1400  # of a unit, once in Level 2 and once in the ledger
_PART_PER_SAMPLE = 170
_PACKED_SHARE = 0.62
_PAGED_PER_VALUE_DESTRIPED, _PAGED_PER_VALUE_BINNED = 2300, 40  # from `python -m benchmarks.scratch_traffic`
_USUAL_BUDGET_GB = 3.5  # beyond this, the map stage turns to scratch space
_PLENTY_GB = 1e6


@dataclass(frozen=True)
class Cost:
    """The forecast time, memory and disk space of one stage, on a given number of ranks."""

    ranks: int
    shared_seconds: float  # core time that divides among the ranks
    serial_seconds: float  # wall time that does not
    memory_bytes: int  # the peak of the fullest rank
    disk_bytes: int = 0
    scratch_bytes: int = 0  # the further disk space that is used only while the stage runs
    paged_bytes: float = 0  # what the solver moves from and to that space because its data exceed the memory

    @property
    def wall_seconds(self) -> float:
        """The time from the stage's start to its end."""
        return self.serial_seconds + self.shared_seconds / self.ranks

    @property
    def core_hours(self) -> float:
        """The wall time in hours, times the number of ranks."""
        return self.ranks * self.wall_seconds / 3600


def _unit_samples(work: Work) -> int:
    return len(work.feeds) * sum(scan.n_samples for scan in work.scans)


def _level2_bytes(job: Job, work: Work, n_scans: int, n_samples: int, packed: bool = True) -> float:
    """Return the Level-2 size of `n_scans` scans with `n_samples` in all: as files, or in memory if not `packed`."""
    observation = work.observation
    lengths = {"feed": len(work.feeds), "band": job.bands.count, "edge": job.bands.count + 1}
    lengths |= {"sideband": observation.n_sidebands, "channel": observation.n_channels, "bin": BIN_CENTRES_HZ.size}
    lengths |= {"sample": n_samples / n_scans}  # type: ignore[dict-item]
    n_bytes = _FILE_OVERHEAD + 2 * _RECORD * len(work.feeds)
    for name, each in ARRAYS.items():
        count = math.prod(lengths.get(axis, 1) for axis in each["axes"])
        n_bytes += (
            count
            * np.dtype(each["dtype"]).itemsize
            * (stored_share(name, job.bands.count, job.level2.lossless) if packed else 1)
        )
    return n_scans * n_bytes


def _samples_read(work: Work) -> int:
    """Count the samples read of each feed: the scans and the vane events, in whole chunks if there are any."""
    spans = [(each.start, each.stop) for each in (*work.scans, *work.observation.vanes)]  # type: ignore[attr-defined]
    if not (step := work.observation.chunk_samples):
        return sum(stop - start for start, stop in spans)
    return step * len({chunk for start, stop in spans for chunk in range(start // step, (stop - 1) // step + 1)})


def _sample_bytes(observation: Observation) -> int:
    return 4 * observation.n_sidebands * observation.n_channels


def _reduce_memory(job: Job, work: Work) -> float:
    observation, longest = work.observation, max(scan.n_samples for scan in work.scans)
    sample_bytes, chunk = _sample_bytes(observation), observation.chunk_samples
    vane = max((event.stop - event.start for event in observation.vanes), default=0)
    held = longest if chunk else longest / observation.n_sidebands  # contiguous data come a sideband at a time
    buffers = sample_bytes * (max(held, vane) + (1 + _PACKED_SHARE) * chunk)
    one_unit = longest * (_WORKING_PER_SAMPLE + 3 * 4 * job.bands.count)
    merged = _level2_bytes(job, work, 1, longest, packed=False)
    return _PROCESS + one_unit + (max(buffers, merged) if merged > 64e6 else buffers + merged)


def _with_budget(job: Job, unstated_gb: float) -> Job:
    """Give the map stage the memory that Slurm will give it, and not that of the machine which plans."""
    budget_gb = job.map.memory_gb or job.slurm.resources("map").memory_gb or unstated_gb
    return job.model_copy(update={"map": job.map.model_copy(update={"memory_gb": budget_gb})})


class Costs:
    """Forecasts of what each stage of a job will cost.

    Parameters
    ----------
    job
        The job, with the defaults that follow the data.
    work
        All that it selects.
    pending
        The part of that which is still to be reduced.
    read_seconds_per_byte
        How long one rank takes to read from the file system.
    """

    def __init__(self, job: Job, work: list[Work], pending: list[Work], read_seconds_per_byte: float) -> None:
        self.job = job
        self.n_units = sum(each.n_units for each in work)
        self.n_pending = sum(each.n_units for each in pending)
        self.unit_samples = sum(map(_unit_samples, work))
        self.n_feeds = len({feed for each in work for feed in each.feeds})
        self.level2_bytes = sum(
            _level2_bytes(job, each, len(each.scans), _unit_samples(each) // len(each.feeds)) for each in work
        )
        self._read_seconds_per_byte = read_seconds_per_byte
        per_file = np.array([self._reading(each) for each in pending]).reshape(-1, 2)
        self.reduce_seconds, self.read_bytes = per_file.sum(axis=0).tolist()
        self._reduce_memory = max(_reduce_memory(job, each) for each in work)
        self._reduce_memory += _ROOT_PER_SCAN * sum(len(each.scans) for each in work)
        self._sampling = Sampling()
        for each in work:
            pace, longest = (
                (each.observation.speed_deg_per_s, each.observation.sample_rate_hz),
                max(s.n_samples for s in each.scans),
            )
            self._sampling = self._sampling.including(*pace, longest * len(each.feeds))
        self._largest_file_samples = max(map(_unit_samples, work))

    def _reading(self, work: Work) -> tuple[float, float]:
        """The core seconds that a file's reduction takes, and the bytes that come from the disk."""
        packed = bool(work.observation.chunk_samples)
        inflated = len(work.feeds) * _samples_read(work) * _sample_bytes(work.observation)
        on_disk = inflated * (_PACKED_SHARE if packed else 1)
        seconds = on_disk * self._read_seconds_per_byte + inflated * (_REDUCE_PER_BYTE + packed * _INFLATE_PER_BYTE)
        seconds += _unit_samples(work) * (_REDUCE_PER_SAMPLE + _REDUCE_PER_VALUE * self.job.bands.count)
        return seconds + work.n_units * _REDUCE_PER_UNIT, on_disk

    def reduce(self, ranks: int, share: float = 1.0) -> Cost:
        """Forecast the reduction of a `share` of the pending work, such as one task of an array."""
        seconds = share * self.reduce_seconds * max(ranks / max(share * self.n_pending, 1), 1)  # spare ranks idle
        if limit := self.job.slurm.read_gb_per_s:
            all_ranks = ranks * self.job.slurm.array
            seconds = max(seconds, share * all_ranks * self.read_bytes / (1e9 * limit))
        under_way = min(self._largest_file_samples * (2 + ranks / self.n_feeds), self.unit_samples)
        scratch = under_way * (_PART_PER_SAMPLE + 4 * self.job.bands.count) * bool(self.n_pending)
        return Cost(ranks, seconds, START_SECONDS, int(self._reduce_memory), int(self.level2_bytes), int(scratch))

    def priors(self, ranks: int) -> Cost:
        """Forecast the fit of the priors. Their scans are not read again, so this is a part of `reduce`'s cost."""
        return self.reduce(ranks, min(self.n_feeds * self.job.separation.prior_scans / max(self.n_pending, 1), 1))

    def map_needs(self, ranks: int) -> mapping.MapForecast:
        """Forecast the memory and disk space that the map stage needs on this many ranks."""
        return mapping.forecast(
            _with_budget(self.job, _USUAL_BUDGET_GB),
            ranks,
            self.unit_samples,
            n_feeds=self.n_feeds,
            sampling=self._sampling,
        )

    def map_refusal(self, ranks: int) -> str:
        """Return why the map stage would refuse to start on this many ranks, or an empty string."""
        try:
            mapping.check_fits(_with_budget(self.job, _PLENTY_GB), ranks, self.unit_samples, n_feeds=self.n_feeds)
        except JobError as error:
            return str(error)
        return ""

    def map(self, ranks: int) -> Cost:
        """Forecast the map stage, with all its splits."""
        job, needs = self.job, self.map_needs(ranks)
        passes = 1 + len(job.map.splits) + len(job.splits_by_feed)  # a split's parts hold the data once between them
        solves = (1 + job.destriper.noise_draws) / 5
        planes = job.bands.count * (not job.goal.is_spectral) + 16 * job.map.terms
        per_sample = planes * solves * _DESTRIPE_PER_VALUE + job.bands.count * _BIN_PER_VALUE
        shared = passes * self.unit_samples * per_sample + self.n_units * _MAP_PER_UNIT
        serial = START_SECONDS + passes * planes * solves * _MAP_PER_SOLVE + needs.disk_bytes * _WRITE_PER_BYTE
        serial += self.n_units * _MAP_PER_RECORD
        paged = 0.0
        if needs.memory.scratch:
            paged = planes * solves * _PAGED_PER_VALUE_DESTRIPED
            paged += job.bands.count * job.goal.is_spectral * _PAGED_PER_VALUE_BINNED
            paged *= passes * self.unit_samples
            shared *= _LANES_SLOWDOWN
            # A scratch folder of the job's own is taken to be on the nodes, and not to share the file system's speed.
            if job.slurm.read_gb_per_s and not job.map.scratch:
                serial += paged / (1e9 * job.slurm.read_gb_per_s)
        return Cost(ranks, shared, serial, needs.memory_bytes, needs.disk_bytes, needs.scratch_bytes, paged)

    def report(self, ranks: int) -> Cost:
        """Forecast the report, whose time does not fall with more ranks."""
        memory = _REPORT_PROCESS + self.n_units * _REPORT_MEMORY_PER_UNIT
        return Cost(ranks, 0.0, _REPORT_SECONDS + self.n_units * _REPORT_PER_UNIT, int(memory), int(_REPORT_DISK))
