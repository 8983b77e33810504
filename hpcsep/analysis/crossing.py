"""What the spectrum and its transfer function must agree on: the parts, the planes and the weights."""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import h5py
import numpy as np

from hpcsep.analysis.flat_map import Box, FlatMap, finished_summary, main_map
from hpcsep.analysis.spectra.binning import Scales
from hpcsep.analysis.spectra.cross import Modes, independent_pairs
from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.map_reader import open_map
from hpcsep.job import Job
from hpcsep.job.signal import Cross

IN_MEMORY_BYTES = 128 << 20
_FEWEST_PLANES = 4


def crossed_split(job: Job) -> str | None:
    """The split whose parts the job's spectrum crosses, if it has one."""
    if job.spectrum.cross != "auto":
        return job.spectrum.cross
    return next((name for name in get_args(Cross) if name in job.map.splits), None)


def chosen_planes(job: Job) -> range:
    """Those whose centres lie in `spectrum.range_ghz`."""
    centres = np.array(job.bands.edges_ghz[:-1]) + job.bands.width_ghz / 2
    low, high = job.spectrum.range_ghz or (0, np.inf)
    inside = np.flatnonzero((low <= centres) & (centres <= high))
    if inside.size < _FEWEST_PLANES:
        raise JobError(
            f"{job.path} has {inside.size} planes for the spectrum, which needs {_FEWEST_PLANES}. "
            "Widen spectrum.range_ghz, or lower bands.width_ghz."
        )
    if job.spectrum.rest_ghz <= centres[inside[-1]]:
        raise JobError(f"spectrum.rest_ghz in {job.path} should be above the planes' frequencies. Give it in GHz.")
    return range(inside[0], inside[-1] + 1)


def middle_ghz(job: Job) -> float:
    planes = chosen_planes(job)
    return job.bands.start_ghz + job.bands.width_ghz * (planes.start + planes.stop) / 2


def scales_of(job: Job) -> Scales:
    return Scales.of(job.spectrum.cosmology, job.spectrum.rest_ghz, middle_ghz(job))


@dataclass(frozen=True)
class Parts:
    """A cube, and the parts of one of its splits."""

    split: str
    whole: FlatMap
    maps: list[FlatMap]
    pairs: np.ndarray

    def kelvin(self, part: int, plane: int, box: Box) -> np.ndarray:
        return self.maps[part].kelvin(plane, box)

    @contextmanager
    def modes(self, planes: range, box: Box, kelvin: Callable[[int, int, Box], np.ndarray]) -> Iterator[Modes]:
        """Of the sky that `kelvin` gives for a part and a plane, under these parts' weights."""
        rings, path = self.whole.rings(box), self.whole.file.path
        # Weights near 1 keep their products within float32.
        scale = 1 / (max(self.whole.weight(plane, box).max() for plane in planes) or 1)

        def parts_of(plane: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for part, each in enumerate(self.maps):
                yield kelvin(part, plane, box), scale * each.weight(plane, box)

        with _scratch((len(self.maps), len(planes), rings.slices[-1].stop), path.parent) as scratch:
            modes = Modes(rings, self.pairs, scratch, map(parts_of, planes))
            if not modes.has_overlap:
                raise HpcsepError(
                    f"No voxel of {path} is seen by two independent parts of the split {self.split}. "
                    "Add data, or choose another split with map.splits and spectrum.cross."
                )
            yield modes


@contextmanager
def open_parts(directory: Path, split: str) -> Iterator[Parts]:
    entries = [entry for entry in finished_summary(directory)["files"] if entry.get("split") == split]
    # A part of the split by feed and half is named as 12a.
    pairs = independent_pairs([tuple(re.findall(r"\d+|\D+", entry["part"])) for entry in entries])
    with ExitStack() as stack:
        maps = [FlatMap(stack.enter_context(open_map(directory / entry["path"]))) for entry in entries]
        yield Parts(split, stack.enter_context(main_map(directory)), maps, pairs)


@contextmanager
def _scratch(shape: tuple[int, int, int], folder: Path) -> Iterator[Any]:
    """A large one lies in a file without a name, of which even a killed run leaves nothing."""
    if 8 * np.prod(shape) <= IN_MEMORY_BYTES:
        yield np.empty(shape, np.complex64)
        return
    with ExitStack() as stack:
        stream = stack.enter_context(tempfile.TemporaryFile(dir=folder, buffering=0))
        yield stack.enter_context(h5py.File(stream, "w")).create_dataset("modes", shape, np.complex64)
