"""What the spectrum and its transfer function must agree on: the parts, the planes and the weights."""

import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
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
from hpcsep.job.variables import FEED_VARIABLES, variables_of

IN_MEMORY_BYTES = 128 << 20
_FEWEST_PLANES = 4


def crossed_split(job: Job) -> str | None:
    """The split whose parts the job's spectrum crosses, if it has one."""
    if job.spectrum.cross != "auto":
        return job.spectrum.cross

    # A split by feeds and by scans at once is the safest, and one by feeds alone is the least safe.
    def rank(split: str) -> tuple[bool, bool, int]:
        of_feeds = [name in FEED_VARIABLES for name in variables_of(split)]
        known = get_args(Cross)
        return all(of_feeds), not any(of_feeds), known.index(split) if split in known else len(known)

    return min(job.map.splits, key=rank, default=None)


def chosen_planes(job: Job) -> range:
    """Return the planes whose centres lie in `spectrum.range_ghz`, or raise `JobError` if they give no spectrum."""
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
    """Return the frequency at the middle of the chosen planes."""
    planes = chosen_planes(job)
    return job.bands.start_ghz + job.bands.width_ghz * (planes.start + planes.stop) / 2


def scales_of(job: Job) -> Scales:
    """Return the comoving scales at the middle of the chosen planes, for the job's line and cosmology."""
    return Scales.of(job.spectrum.cosmology, job.spectrum.rest_ghz, middle_ghz(job))


@dataclass(frozen=True)
class LazyCube:
    """Some planes of a cube, counted from 0, each of which is read when it is asked for."""

    read: Callable[[int, Box], np.ndarray]
    planes: range
    box: Box

    def __len__(self) -> int:
        return len(self.planes)

    def __getitem__(self, index: int) -> np.ndarray:
        return self.read(self.planes[index], self.box)


@dataclass(frozen=True)
class Parts:
    """A cube, and the cubes of the parts of one of its splits. `pairs` is 1 where two have independent noise."""

    split: str
    whole: FlatMap
    maps: list[FlatMap]
    pairs: np.ndarray
    names: list[str] = field(default_factory=list)

    def kelvin(self, part: int, plane: int, box: Box) -> np.ndarray:
        """Read a box of one plane of one part, in K."""
        return self.maps[part].kelvin(plane, box)

    def cubes(self, planes: range, box: Box) -> tuple[list[LazyCube], list[LazyCube]]:
        """Each part's map in K, and its weight."""
        maps = [LazyCube(each.kelvin, planes, box) for each in self.maps]
        return maps, [LazyCube(each.weight, planes, box) for each in self.maps]

    def total_weight(self, plane: int, box: Box) -> np.ndarray:
        """Return the sum of the parts' weights in a box of one plane, in 1/K²."""
        return np.sum([each.weight(plane, box) for each in self.maps], axis=0)

    def mean_kelvin(self, plane: int, box: Box) -> np.ndarray:
        """The weighted mean of the parts."""
        weights = np.array([each.weight(plane, box) for each in self.maps])
        total = np.sum(weights * [each.kelvin(plane, box) for each in self.maps], axis=0)
        return total / np.where(weights.any(axis=0), weights.sum(axis=0), 1)

    def without_overlap(self) -> HpcsepError:
        """The error for parts that give no cross-spectrum."""
        return HpcsepError(
            f"No voxel of {self.whole.file.path} is seen by two independent parts of the split {self.split}. "
            "Add data, or choose another split with map.splits and spectrum.cross."
        )

    def footprint(self) -> dict[str, Any]:
        """The middle of what was observed in ICRS, and half its narrower side."""
        from astropy.wcs import WCS

        rows, columns = self.box
        middle = (columns.start + columns.stop - 1) / 2, (rows.start + rows.stop - 1) / 2
        centre = WCS(self.whole.header).celestial.pixel_to_world(*middle).icrs
        side = min(rows.stop - rows.start, columns.stop - columns.start)
        return {"center_deg": [centre.ra.deg, centre.dec.deg], "radius_deg": side * self.whole.pixel_arcmin / 120}

    @cached_property
    def box(self) -> Box:
        """The smallest box that holds all the observed pixels."""
        return self.whole.observed_box()

    @contextmanager
    def modes(self, planes: range, box: Box, kelvin: Callable[[int, int, Box], np.ndarray]) -> Iterator[Modes]:
        """Yield the Fourier modes of the sky that `kelvin(part, plane, box)` gives, under these parts' weights."""
        rings, path = self.whole.rings(box), self.whole.file.path
        # Weights near 1 keep their products within float32.
        scale = 1 / (max(self.whole.weight(plane, box).max() for plane in planes) or 1)

        def parts_of(plane: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for part, each in enumerate(self.maps):
                yield kelvin(part, plane, box), scale * each.weight(plane, box)

        with mode_scratch((len(self.maps), len(planes), rings.slices[-1].stop), path.parent) as scratch:
            modes = Modes(rings, self.pairs, scratch, map(parts_of, planes))
            if not modes.has_overlap:
                raise self.without_overlap()
            yield modes


@contextmanager
def open_parts(directory: Path, split: str, leave_out: Sequence[str] = ()) -> Iterator[Parts]:
    """Open the finished cube in an output directory, with the parts of one split.

    `leave_out` names parts, such as 12a, or labels that parts share, such as 12.
    """
    entries = [entry for entry in finished_summary(directory)["files"] if entry.get("split") == split]
    labels = {entry["part"]: _labels(entry) for entry in entries}
    if unknown := set(leave_out) - {name for part, own in labels.items() for name in (part, *own)}:
        raise JobError(
            f"spectrum.leave_out names {min(unknown)!r}, but the parts of {split} in {directory} are "
            f"{', '.join(labels)}. Name one of them, or a feed or saddlebag by its number."
        )
    entries = [entry for entry in entries if {entry["part"], *labels[entry["part"]]}.isdisjoint(leave_out)]
    if not (names := [entry["part"] for entry in entries]):
        raise JobError(f"spectrum.leave_out leaves no part of {split} in {directory}. Name fewer.")
    pairs = independent_pairs([labels[name] for name in names])
    with ExitStack() as stack:
        maps = [FlatMap(stack.enter_context(open_map(directory / entry["path"]))) for entry in entries]
        yield Parts(split, stack.enter_context(main_map(directory)), maps, pairs, names)


def _labels(entry: dict[str, Any]) -> tuple[str, ...]:
    """In a summary of version 1 only the name tells them: a part of the split by feed and half is named as 12a."""
    return tuple(entry["labels"].values() if entry.get("labels") else re.findall(r"\d+|\D+", entry["part"]))


@contextmanager
def mode_scratch(shape: tuple[int, int, int], folder: Path) -> Iterator[Any]:
    """Yield an array for the Fourier modes.

    A large one lies in a file without a name in `folder`, of which even a killed run leaves nothing.
    """
    if 8 * np.prod(shape) <= IN_MEMORY_BYTES:
        yield np.empty(shape, np.complex64)
        return
    with ExitStack() as stack:
        stream = stack.enter_context(tempfile.TemporaryFile(dir=folder, buffering=0))
        yield stack.enter_context(h5py.File(stream, "w")).create_dataset("modes", shape, np.complex64)
