"""The cube PCA of a split's parts, which the spectrum, its transfer function and the null tests all pass through."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.analysis import crossing
from hpcsep.analysis.cube_pca import CubeFilter, find_modes
from hpcsep.analysis.flat_map import Box, FlatMap, finished_summary
from hpcsep.analysis.spectra.estimate import Cubes
from hpcsep.io.atomic import writing
from hpcsep.job import Job
from hpcsep.job.variables import by_feed

_TOGETHER = "all parts"
_PIECE_BYTES = 16 << 20


class Cleaner:
    """Finds the modes of each named cube when it first meets it, and from then on removes those same modes.

    So a run with an injected sky is filtered exactly as the run without one, however bright that sky is.
    """

    def __init__(self, job: Job) -> None:
        self._job, self._settings = job, job.cube_pca
        self._filters: dict[str, CubeFilter] = {}

    def clean_parts(self, names: Sequence[str], cubes: np.ndarray, weights: Cubes) -> None:
        """Clean `cubes` (part, plane, y, x) in place: each alone, and then all of the ripples that their mean shows.

        A ripple that is too faint to show in one part still biases the cross-spectrum if the parts share it.
        """
        if not self._settings.enabled:
            return
        total, total_weight = np.zeros((2, *cubes.shape[1:]), np.float32)
        for index, name in enumerate(names):
            weight = _in_memory(weights[index])
            cubes[index] = self._filter(name, cubes[index], weight).apply(cubes[index], weight)
            total += weight * cubes[index]
            total_weight += weight
        shared = self._filter(_TOGETHER, total / np.where(total_weight > 0, total_weight, 1), total_weight)
        for index in range(len(names)) if shared.spectra else ():
            cubes[index] = shared.apply(cubes[index], _in_memory(weights[index]))

    @contextmanager
    def cleaned(self, parts: crossing.Parts, like: crossing.Parts | None = None) -> Iterator[crossing.Parts]:
        """The parts, with the job's chosen planes cleaned under their own weights or those of the parts `like` them."""
        if not self._settings.enabled:
            yield parts
            return
        like, planes = like or parts, crossing.chosen_planes(self._job)
        maps, weights = parts.cubes(planes, like.box)[0], like.cubes(planes, like.box)[1]
        with cube_scratch((len(maps), len(planes), *maps[0][0].shape), _directory(parts)) as cubes:
            for index, each in enumerate(maps):
                cubes[index] = _in_memory(each)
            self._clean_feeds(parts, like, planes, cubes)
            self.clean_parts(parts.names, cubes, weights)
            cleaned = replace(
                parts, maps=[_Cleaned(*each, planes, like.box) for each in zip(parts.maps, cubes, strict=True)]
            )
            vars(cleaned)["box"] = like.box  # it is known already, and the files may be closed when it is asked for
            yield cleaned

    def account(self) -> dict[str, dict[str, Any]]:
        """For each cube that lost anything: the number of its `modes`, and the periods of its `ripples_ghz`."""
        return {
            name: {
                "modes": len(each.patterns),
                "ripples_ghz": [round(period * self._job.bands.width_ghz, 4) for period in each.periods_planes],
            }
            for name, each in self._filters.items()
            if each.spectra
        }

    def _filter(self, name: str, values: np.ndarray, weight: np.ndarray) -> CubeFilter:
        if name not in self._filters:
            # A mode that was fitted to the noise of the parts' mean would make their noise anticorrelate.
            most_modes = 0 if name == _TOGETHER else self._settings.most_modes
            self._filters[name] = find_modes(
                values, weight, most_modes, self._settings.threshold, self._settings.most_ripples
            )
        return self._filters[name]

    def _clean_feeds(self, parts: crossing.Parts, like: crossing.Parts, planes: range, cubes: np.ndarray) -> None:
        """Take out of each saddlebag's cube the weighted mean of what its feeds' own cubes lose."""
        if (finer := by_feed(parts.split)) not in finished_summary(_directory(like))["splits"]:
            return
        with (
            crossing.open_parts(_directory(parts), finer) as own,
            crossing.open_parts(_directory(like), finer) as alike,
        ):
            maps, weights = own.cubes(planes, like.box)[0], alike.cubes(planes, like.box)[1]
            for index, part in enumerate(parts.names):
                removed, total_weight = np.zeros((2, *cubes.shape[1:]), np.float32)
                for name, lazy_map, lazy_weight in zip(own.names, maps, weights, strict=True):
                    if name.partition("-")[0] == part:
                        values, weight = _in_memory(lazy_map), _in_memory(lazy_weight)
                        removed += weight * (values - self._filter(name, values, weight).apply(values, weight))
                        total_weight += weight
                cubes[index] -= removed / np.where(total_weight > 0, total_weight, 1)


def _in_memory(cube: Cubes) -> np.ndarray:
    return np.array([cube[plane] for plane in range(len(cube))])


def _directory(parts: crossing.Parts) -> Path:
    return parts.whole.file.path.parent.parent


class _Cleaned(FlatMap):
    def __init__(self, original: FlatMap, cube: np.ndarray, planes: range, box: Box) -> None:
        super().__init__(original.file)
        self._cube, self._first_plane, self._box = cube, planes.start, box

    def kelvin(self, plane: int, box: Box = (slice(None), slice(None))) -> np.ndarray:
        image = np.zeros(self.shape, np.float32)
        image[self._box] = self._cube[plane - self._first_plane]
        return image[box]


@contextmanager
def cube_scratch(shape: tuple[int, ...], folder: Path) -> Iterator[np.ndarray]:
    """Yield an array of zeros in float32.

    A large one lies in a file without a name in `folder`, of which even a killed run leaves nothing.
    """
    if (n_bytes := 4 * int(np.prod(shape))) <= crossing.IN_MEMORY_BYTES:
        yield np.zeros(shape, np.float32)
        return
    with ExitStack() as stack:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            stream = stack.enter_context(tempfile.TemporaryFile(dir=folder))
            # A mapped file that outgrows the disk kills the process, so its room is taken first.
            for start in range(0, n_bytes, _PIECE_BYTES):
                stream.write(bytes(min(_PIECE_BYTES, n_bytes - start)))
            stream.flush()
        yield np.memmap(stream, np.float32, "r+", shape=shape)
