"""COMAP as an `Instrument`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import h5py

from hpcsep.instruments.base import Instrument, RawFile
from hpcsep.instruments.comap import telescope
from hpcsep.instruments.comap.level1 import SUFFIXES, Level1File, open_level1, reading
from hpcsep.instruments.defaults import bands_between
from hpcsep.model.observation import Observation

if TYPE_CHECKING:
    from hpcsep.job import Job
    from hpcsep.numerics.buffers import Buffers
    from hpcsep.reduction.feed import FeedData


class _ComapFile(RawFile):
    def __init__(self, file: Level1File) -> None:
        self._file = file

    def observations(self) -> list[Observation]:
        from hpcsep.instruments.comap.observation import observation_of

        with reading(self._file.path):
            return [observation_of(self._file)]

    def feed(self, observation: Observation, number: int, job: Job, buffers: Buffers) -> FeedData:
        from hpcsep.instruments.comap.feed import ComapFeed

        return ComapFeed(self._file, observation, number, job, buffers)

    @property
    def storage(self) -> str:
        power = self._file.power
        return (f"chunks of {power.chunks}" if power.chunks else "contiguous") + f", {power.compression}" * bool(
            power.compression
        )


class Comap(Instrument):
    """The COMAP Pathfinder, whose Level-1 files are HDF5 and too large to read whole."""

    name = telescope.INSTRUMENT
    site = telescope.SITE
    beam_arcmin = telescope.BEAM_FWHM_ARCMIN
    usual_cuts: ClassVar[Mapping[str, Any]] = telescope.USUAL_CUTS
    feed_groups = telescope.SADDLEBAGS

    def rising_azimuth_lag_arcsec(self, obsid: int) -> float:
        """Return the lag of the recorded azimuth, which is 100″ before obsid 28852 and none after."""
        return 100.0 if obsid < 28852 else 0.0  # as the Manchester pipeline corrects its rasters

    def recognises(self, path: Path) -> bool:
        """Say whether the file is HDF5 and has the dataset `spectrometer/tod`."""
        try:
            with h5py.File(path, "r", locking=False) as file:
                return "spectrometer/tod" in file
        except (OSError, KeyError, RuntimeError, ValueError):
            return False

    def claims_name(self, name: str) -> bool:
        """Say whether the name ends in `.hd5`, or has "comap" in it and another HDF5 ending."""
        plain = name.lower()
        return plain.endswith(SUFFIXES[0]) or (plain.endswith(SUFFIXES) and "comap" in plain)

    def is_sidecar(self, name: str) -> bool:
        """Say whether the name ends like `_s1.hd5`, as do the files in which the observatory keeps its own Tsys."""
        return bool(re.search(r"comap-.*_s[0-9]\.(hd5|h5|hdf5)$", name.lower()))

    def found_in_folder(self, path: Path) -> bool:
        """Say from its name alone whether a file in a folder is taken as input."""
        # Opening a season's files here would keep rank 0 busy for minutes.
        return self.claims_name(path.name) and not self.is_sidecar(path.name)

    def obsid_in_name(self, name: str) -> int | None:
        """Return the number that follows "comap-" in a file's name, or None."""
        named = re.search(r"comap-([0-9]{1,9})", name)
        return int(named[1]) if named else None

    @contextmanager
    def open(self, path: Path) -> Iterator[RawFile]:
        """Open a Level-1 file, whose power is then read one feed and scan at a time."""
        with open_level1(path) as file:
            yield _ComapFile(file)

    def job_defaults(self, observations: Sequence[Observation], job: Job) -> dict[str, dict[str, Any]]:
        """Return the range of the bands, in whole sidebands. The job's other defaults suit COMAP already."""
        edges = [ghz for each in observations for pair in each.sideband_ghz or [telescope.RANGE_GHZ] for ghz in pair]
        low, high = (round(ghz / telescope.SIDEBAND_GHZ) * telescope.SIDEBAND_GHZ for ghz in (min(edges), max(edges)))
        if not 0 < low < high:
            return super().job_defaults(observations, job)
        return {"bands": bands_between(low, high, job.bands.width_ghz, job)}

    def check_job(self, job: Job) -> None:
        """Accept any job, since every setting applies to COMAP."""

    def calibration_fault(self, observation: Observation, job: Job) -> tuple[str, str] | None:
        """Give the cause and a message if there is no usable vane, database or stated Tsys, or else None."""
        if observation.calibration or job.calibration.database or job.calibration.tsys_k:
            return None
        lack = "no credible temperature of the vane" if observation.vanes else "no vane event"
        return "no vane", f"{lack}, so it cannot be calibrated. calibration.database may have it"
