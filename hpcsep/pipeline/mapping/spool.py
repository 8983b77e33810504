"""A rank's planes between reading and solving. Level 2 is stored by scan, and the solver wants it by plane."""

import os
import tempfile
from pathlib import Path

import numpy as np

from hpcsep.io.atomic import writing
from hpcsep.io.packing import widened
from hpcsep.job import Job

IN_MEMORY_BYTES = 32 << 20


def scratch_folder(job: Job) -> Path:
    """Return the folder for what memory cannot hold: `map.scratch`, or else the output's `state`."""
    return job.map.scratch or job.output.directory / "state"


class PlaneSpool:
    """Takes the streams' samples (plane, sample) one stream after another, and gives them back a plane at a time.

    Beyond a small size they lie in a file without a name in `folder`, of which even a killed run leaves nothing.
    """

    def __init__(self, n_planes: int, most_samples: int, folder: Path) -> None:
        self._room, self._folder = 4 * most_samples, folder  # the bytes that one plane may take
        self._streams: list[tuple[int, np.dtype]] = []
        self._used = 0
        self._memory, self._file = np.empty((n_planes, 0), np.uint8), None
        if n_planes * self._room <= IN_MEMORY_BYTES:
            self._memory = np.zeros((n_planes, self._room), np.uint8)
            return
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115  (it lasts as long as we do)
            self._file.truncate(n_planes * self._room)  # what is never written takes no space

    def __len__(self) -> int:
        return len(self._streams)

    def add(self, values: np.ndarray) -> None:
        """Append one stream's `values` (plane, sample), which are float32, or 16-bit floats held as uint16."""
        rows = np.ascontiguousarray(values).view(np.uint8)
        if self._file is None:
            self._memory[: len(rows), self._used : self._used + rows.shape[1]] = rows
        else:
            with writing(self._folder):
                for plane, row in enumerate(rows):
                    n_written = 0
                    while n_written < row.size:
                        place = plane * self._room + self._used + n_written
                        n_written += os.pwrite(self._file.fileno(), row[n_written:].data, place)
        self._streams.append((values.shape[1], values.dtype))
        self._used += rows.shape[1]

    def truncate(self, n_streams: int) -> None:
        """Forget the streams after these, as when their file turns out to be damaged."""
        while len(self._streams) > n_streams:
            n_samples, dtype = self._streams.pop()
            self._used -= n_samples * dtype.itemsize

    def fill(self, plane: int, factors: np.ndarray, out: np.ndarray) -> None:
        """Put one plane into float32 `out` (sample,), with each stream multiplied by its factor."""
        if self._file is None or not self._used:
            stored = self._memory[plane]
        else:
            stored = np.asarray(np.memmap(self._file, np.uint8, "r", plane * self._room, self._used))
        start = place = 0
        for (n_samples, dtype), factor in zip(self._streams, factors.tolist(), strict=True):
            values, target = (
                stored[place : place + n_samples * dtype.itemsize].view(dtype),
                out[start : start + n_samples],
            )
            if dtype.kind == "u":
                widened(values, target)
            else:
                target[:] = values
            if not factor:  # the stream has no such plane
                target[:] = 0
            elif factor != 1:
                target *= np.float32(factor)
            start, place = start + n_samples, place + values.nbytes
