"""What the experiments share: their sizes, and simulated data in memory or through the whole pipeline."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hpcsep.io.level2 import read_scan
from hpcsep.job import Job, load_job
from hpcsep.model.scan import ReducedScan
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.season import survey
from hpcsep.pipeline.simulating import Simulated, simulate
from hpcsep.simulation.observation import FeedObservation
from hpcsep.simulation.receiver import NATIVE_CHANNELS, build_receiver, without_spurious
from hpcsep.simulation.settings import Settings, check_settings
from hpcsep.studies.skymaps import ComparedMap

Size = TypeVar("Size")

PAPERS_METHOD = {"separation.gain_scope": "band", "separation.self_calibrate": False, "separation.gain_modes": "none"}
_QUICK_CHANNELS = 64


@dataclass(frozen=True)
class Bench:
    """The set-up of a run of the experiments: its output folder, a database of real Tsys if any, and its size."""

    directory: Path
    database: Path | None = None
    quick: bool = False

    def size(self, full: Size, quick: Size) -> Size:
        """Choose between the value for a full run and that for a quick one."""
        return quick if self.quick else full

    @property
    def channels(self) -> int:
        """The number of channels in each simulated sideband."""
        return self.size(NATIVE_CHANNELS, _QUICK_CHANNELS)

    def settings(self, **values: Any) -> Settings:
        """Return the simulator's settings with these values, by default for one scan of blank sky with one feed."""
        defaults = {"observations": 1, "scans": 1, "feeds": [1], "sky": "empty", "channels": self.channels}
        return check_settings(defaults | {"database": self.database} | values)

    def tsys_k(self, feed: int) -> np.ndarray:
        """Return a feed's Tsys (sideband, channel), with NaN in the spurious channels."""
        return without_spurious(build_receiver(self.settings(), 0, feed).tsys_k)

    @contextmanager
    def observed(self, **values: Any) -> Iterator["SimulatedField"]:
        """Simulate Level-1 files for this rank alone. They are deleted afterwards, with all that was made of them."""
        with tempfile.TemporaryDirectory(prefix=".scratch-", dir=self.directory) as folder:
            yield SimulatedField(simulate(Path(folder), self.settings(**values), Team(), Progress()))


@dataclass(frozen=True)
class SimulatedField:
    """Simulated Level-1 files that one rank reduces and maps on its own."""

    simulated: Simulated

    def reduce(self, name: str, changes: dict[str, Any]) -> Job:
        """Reduce the data into the folder `name` with these changes to the simulation's job, and return that job."""
        overrides = [f"{key}={json.dumps(value)}" for key, value in ({"output.directory": name} | changes).items()]
        job = load_job(self.simulated.job, overrides)
        stages.reduce(job, Team(), Progress())
        return job

    def map(self, job: Job) -> ComparedMap:
        """Map a job that `reduce` returned, and pair the map with the simulated sky."""
        stages.make_maps(job, Team(), Progress())
        name = f"{job.goal.product}.fits"
        return ComparedMap.read(job.output.directory / "maps" / name, self.simulated.truth)


def first_scan(job: Job) -> ReducedScan:
    """Read the earliest Level-2 scan of a reduced job."""
    return read_scan(job.output.directory / next(survey(job, Team(), Progress()).records()).level2)


def normalised_scan(feed: FeedObservation) -> np.ndarray:
    """(sideband, channel, sample): the first scan's power over each channel's mean, less 1."""
    power = np.concatenate(list(feed.blocks()), axis=-1)[..., feed.scan_samples(1)]
    return power / power.mean(axis=-1, keepdims=True, dtype=float).astype(np.float32) - 1


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return Pearson's correlation coefficient of two series."""
    return float(np.corrcoef(first, second)[0, 1])


def response(found: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """How much of `signal` each series of `found` holds, whatever their means."""
    centred = signal - signal.mean()
    return found @ centred / (centred @ centred)
