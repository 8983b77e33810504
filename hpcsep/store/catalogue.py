"""The metadata of every input file, read in parallel and kept until the file changes."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcsep.calibration import timeline
from hpcsep.errors import DataError, TransientError
from hpcsep.instruments.comap import telescope, thermometers
from hpcsep.instruments.comap.level1 import MAX_UNIT_BYTES, Level1File, open_level1, reading
from hpcsep.io.atomic import read_json, write_json
from hpcsep.model.observation import Observation, VaneEvent
from hpcsep.model.provenance import digest
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.queue import deal
from hpcsep.parallel.team import Team

_FORMAT = ("hpcsep-catalogue", 1)
_MOST_VANE_EVENTS = 6


@dataclass(frozen=True)
class Entry:
    """One input file: its observation, or why it has none."""

    path: str
    identity: list[int]  # size and modification time
    observation: Observation | None = None
    failure: str = ""
    transient: bool = False  # the failure may pass, so the next run looks again

    @property
    def obsid(self) -> int | None:
        named = re.search(r"comap-([0-9]{1,9})", Path(self.path).name)
        return self.observation.obsid if self.observation else int(named[1]) if named else None


def identity(path: Path) -> list[int]:
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


def _vane_events(file: Level1File, mjd: np.ndarray, spans: list[tuple[int, int]]) -> list[VaneEvent]:
    readings = {name: file.housekeeping(f"antenna0/vane/{name}") for name in ("Tvane", "Tshroud")}
    readings[thermometers.AIR] = file.housekeeping(f"array/weather/{thermometers.AIR}")
    readings["ambientLoadTemp"] = file.housekeeping("antenna0/env/ambientLoadTemp")
    if not readings["ambientLoadTemp"][0].size:
        readings["ambientLoadTemp"] = file.housekeeping("antenna0/env/ambientLoadTemp", clock="antenna0/vane")
    if len(spans) > _MOST_VANE_EVENTS:
        spans = spans[: _MOST_VANE_EVENTS // 2] + spans[-_MOST_VANE_EVENTS // 2 :]
    events = [VaneEvent(a, b, *thermometers.vane_temperature(readings, mjd[a], mjd[b - 1])) for a, b in spans]
    usual = thermometers.usual_thermometer(mjd[0])
    for name in {event.thermometer for event in events} - {usual, ""}:
        file.notes.append(f"the thermometer {usual} is absent or absurd, so the vane's temperature comes from {name}")
    if len(events) == 1:
        file.notes.append("it has only one vane event, which calibrates every scan")
    return events


def _observation(file: Level1File) -> Observation:
    mjd, n_mended = timeline.mend_times(file.mjd())
    rate_hz = timeline.sample_rate_hz(mjd)
    if file.n_samples < timeline.MIN_SCAN_SAMPLES:
        raise file.fault(f"has only {file.n_samples} samples", "Leave it out.")
    if not 0.01 < rate_hz < 1e4:
        raise file.fault("has a spectrometer/MJD that does not advance as MJD does, as if it had been through float32")
    if n_mended:
        file.notes.append(f"{n_mended} absurd times in spectrometer/MJD were interpolated")
    _ = file.frequency_ghz
    features = timeline.merged_features(mjd, file.features(), file.housekeeping("array/frame/features"))
    vanes = timeline.find_vanes(features, rate_hz)
    scans = timeline.find_scans(mjd, rate_hz, features, file.housekeeping("antenna0/deTracker/lissajous_status"), vanes)
    longest = max((scan.n_samples for scan in scans), default=0)
    if (n_bytes := 4 * file.n_sidebands * file.n_channels * longest) > MAX_UNIT_BYTES:
        raise file.fault(f"has a scan of {n_bytes} bytes a feed, and the limit is {MAX_UNIT_BYTES}", "Average it.")
    if re.search(r"sky.?(nod|dip)", file.attribute("comment"), re.IGNORECASE):
        scans = [replace(scan, scan_type="sky-dip") for scan in scans]
    stated = file.attribute("features")
    engineering = np.mean((features & telescope.ENGINEERING_BIT) > 0) > 0.5
    return Observation(
        obsid=file.obsid(),
        source=file.attribute("source").partition(",")[0].strip(),
        engineering=bool(engineering or (stated.isdecimal() and int(stated) & telescope.ENGINEERING_BIT)),
        feeds=sorted(file.rows),
        n_sidebands=file.n_sidebands,
        n_channels=file.n_channels,
        n_samples=file.n_samples,
        sample_rate_hz=rate_hz,
        mjd_start=float(mjd[0]),
        chunk_samples=file.power.chunks[3] if file.power.chunks else 0,
        scans=scans,
        vanes=_vane_events(file, mjd, vanes),
        notes=sorted(set(file.notes)),
    )


def describe(path: Path) -> Entry:
    """Read a file's metadata. Its faults go into the entry."""
    found = identity(path)
    try:
        with open_level1(path) as file, reading(path):
            return Entry(str(path), found, _observation(file))
    except DataError as error:
        return Entry(str(path), found, failure=str(error), transient=isinstance(error, TransientError))


class Catalogue:
    def __init__(self, output_directory: Path) -> None:
        self._folder = output_directory / "state" / "catalogue"

    def _file(self, path: Path) -> Path:
        return self._folder / f"{digest(str(path), 20)}.json"

    def _load(self, file: Path) -> Entry | None:
        if (fields := read_json(file, *_FORMAT)) is None:
            return None
        observation = fields.pop("observation")
        return Entry(**fields, observation=observation and Observation.from_json(observation))

    def _describe(self, path: Path, save: bool) -> Entry:
        entry = describe(path)
        if save:
            fields = vars(entry) | {"observation": entry.observation and entry.observation.to_json()}
            write_json(self._file(path), *_FORMAT, fields)
        return entry

    def entries(
        self, paths: list[Path], team: Team, progress: Progress, *, save: bool, retry_failed: bool
    ) -> list[Entry]:
        """Collective: rank 0's `paths` count, and rank 0 gets the entries. Without `save` nothing is written."""
        found: dict[Path, Entry] = {}
        for path in paths:
            entry = self._load(self._file(path))
            again = entry and entry.failure and save and (entry.transient or retry_failed)
            if entry and entry.identity == identity(path) and not again:
                found[path] = entry
        missing = [path for path in paths if path not in found]
        if team.broadcast(bool(missing)):
            with progress.counting("Reading the files' metadata", len(missing)) as advance:

                def keep(path: Path, entry: Entry) -> None:
                    found[path] = entry
                    advance(1)

                deal(team, missing, lambda path: self._describe(path, save), keep)
        return [found[path] for path in paths]

    def remembered(self) -> list[Entry]:
        """Every file that was ever catalogued here, for mapping once Level 1 has gone back to the archive."""
        entries = filter(None, map(self._load, self._folder.glob("*.json")))
        return sorted(entries, key=lambda entry: entry.path)
