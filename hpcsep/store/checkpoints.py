"""The state of unfinished maps, under `state/map/<digest>/`.

Files appear whole and finished planes are never rewritten, so a kill at any moment leaves a valid state, and two jobs
with one digest can only save the same planes twice.
"""

import secrets
import time
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.errors import HpcsepError, Stopped
from hpcsep.io.atomic import read_json, whole_file, write_json
from hpcsep.mapmaking.finishing import PIXEL
from hpcsep.mapmaking.plane import SolveWatcher
from hpcsep.parallel import stop
from hpcsep.parallel.team import Team

_FORMAT = ("hpcsep-map-checkpoint", 2)
_MOST_UNSAVED_BYTES = 64e6
_ITERATIONS_PER_LOOK = 10


class PlaneStore:
    """The finished planes of a map that is under way, kept in `folder` until the FITS files are written.

    It holds the observed pixels of each plane by name, and the figures of each finished step of the map stage.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.figures: dict[str, dict[str, Any]] = {}
        self._saved: dict[str, tuple[Path, int, int]] = {}
        self._unsaved: dict[str, np.ndarray] = {}
        self._unsaved_figures: dict[str, dict[str, Any]] = {}
        self._unsaved_bytes = 0
        self.written: list[Path] = []  # the indexes of what this process has saved

    def recover(self, indexes: list[Path]) -> None:
        """Take in the planes that other processes or earlier runs saved, from their JSON `indexes`.

        Damaged files are passed over, and a step counts as finished only if all its planes are there.
        """
        for index in indexes:
            self._recover(index)
        self.figures = {step: each for step, each in self.figures.items() if self._saved.keys() >= {*each["planes"]}}

    def _recover(self, index: Path) -> None:
        content, path, checksum = read_json(index, *_FORMAT), index.with_suffix(".bin"), 0
        with suppress(OSError), path.open("rb") as file:
            while piece := file.read(1 << 24):
                checksum = zlib.crc32(piece, checksum)
            if content and content["crc32"] == checksum:
                self._saved |= {name: (path, *place) for name, place in content["planes"].items()}
                self.figures |= content["figures"]

    def add(self, name: str, pixels: np.ndarray) -> None:
        """Keep a plane's observed pixels, an array of dtype `PIXEL`. They are saved once enough have gathered."""
        self._unsaved[name] = pixels
        self._unsaved_bytes += pixels.nbytes
        if self._unsaved_bytes > _MOST_UNSAVED_BYTES:
            self.save()

    def finish(self, step: str, names: list[str], figures: dict[str, Any]) -> None:
        """Record a step as finished, with the `names` of the planes that it made and its `figures`."""
        self.figures[step] = self._unsaved_figures[step] = figures | {"planes": names}

    def figures_of(self, step: str) -> dict[str, Any]:
        """Return the figures of a finished step, with the names of its planes under "planes"."""
        if step not in self.figures:
            raise self._gone()
        return self.figures[step]

    def _gone(self) -> HpcsepError:
        return HpcsepError(f"Planes saved in {self.folder} have gone. Is another job mapping there? Run again.")

    def get(self, name: str) -> np.ndarray:
        """Read the observed pixels of a plane that has been saved."""
        path, start, count = self._saved[name]
        try:
            return np.fromfile(path, PIXEL, count, offset=start)
        except FileNotFoundError:
            raise self._gone() from None

    def save(self) -> None:
        """Write the planes and figures that are not yet on disk to a new file, with an index beside it."""
        if not (self._unsaved or self._unsaved_figures):
            return
        path, places, checksum = self.folder / f"planes-{secrets.token_hex(6)}.bin", {}, 0
        with whole_file(path) as temporary, temporary.open("wb") as file:
            for name, pixels in self._unsaved.items():
                places[name] = file.tell(), pixels.size
                file.write(pixels.data)
                checksum = zlib.crc32(pixels.data, checksum)
        content = {"planes": places, "figures": self._unsaved_figures, "crc32": checksum}
        write_json(path.with_suffix(".json"), *_FORMAT, content)
        self.written.append(path.with_suffix(".json"))
        self._saved |= {name: (path, *place) for name, place in places.items()}
        self._unsaved, self._unsaved_figures, self._unsaved_bytes = {}, {}, 0


class Checkpointer(SolveWatcher):
    """Saves the finished planes and the solver's state, at intervals and on the stop signal.

    Saved solutions are only where the solver starts, so it does no harm if some are missing or older than others.
    """

    def __init__(self, path: Path, team: Team, store: PlaneStore | None, interval_seconds: float) -> None:
        self._team, self._store, self._interval_seconds = team, store, interval_seconds
        self._path = path
        self._saved_at = time.monotonic()
        self._solutions: dict[str, np.ndarray] = {}
        self.scope = ""  # the plane that is being solved
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(self._path) as saved:
            if np.array_equal(saved.get("format_version"), _FORMAT[1]):
                self._solutions = {name: saved[name] for name in saved if name != "format_version"}

    def start(self, name: str, proposed: np.ndarray) -> np.ndarray:
        """Return the saved solution of the solve `name` if there is one of the right shape, or else `proposed`."""
        saved = self._solutions.get(f"{self.scope} {name}")
        return saved if saved is not None and saved.shape == proposed.shape else proposed

    def iterated(self, name: str, iteration: int, solution: np.ndarray) -> None:
        """Note the latest solution, and every few iterations save or stop if that is due.

        All ranks must call this together.
        """
        self._solutions[f"{self.scope} {name}"] = solution
        if iteration % _ITERATIONS_PER_LOOK == 0:
            self._look()

    def step_finished(self) -> None:
        """Forget the finished step's solutions, and save or stop if that is due.

        All ranks must call this together.
        """
        self._solutions = {}
        self._look()

    def _look(self) -> None:
        is_due = time.monotonic() - self._saved_at >= self._interval_seconds
        must_stop, is_due = self._team.reduce(np.array([stop.requested(), is_due], float))
        if not (must_stop or is_due):
            return
        if self._solutions:
            with whole_file(self._path) as temporary, temporary.open("wb") as file:
                np.savez(file, format_version=_FORMAT[1], **self._solutions)  # type: ignore[arg-type]
        if self._store:
            self._store.save()
        self._saved_at = time.monotonic()
        if must_stop:
            raise Stopped("Stopped on request while mapping, with the state saved. Run the same command to go on.")
