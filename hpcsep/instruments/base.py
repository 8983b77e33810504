"""What hpcsep needs to know of a telescope and of its raw files."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from hpcsep.errors import JobError
from hpcsep.instruments.defaults import following_bands
from hpcsep.model.observation import Observation, Site

if TYPE_CHECKING:
    from hpcsep.calibration.calibrator import Calibrator
    from hpcsep.instruments.recording import Recording
    from hpcsep.job import Job
    from hpcsep.numerics.buffers import Buffers
    from hpcsep.reduction.feed import FeedData

UNKNOWN_DIODE = "diode of unknown temperature"
_FEWEST_CHANNELS_TO_SEPARATE = 3


class RawFile(ABC):
    """An open raw file. Its faults are raised as `DataError`s that name it."""

    @abstractmethod
    def observations(self) -> list[Observation]:
        """What the file holds, from its metadata alone: one observation for each source and set-up."""

    @abstractmethod
    def feed(self, observation: Observation, number: int, job: Job, buffers: Buffers) -> FeedData:
        """One feed of one of those observations, calibrated and masked as the job asks."""

    @property
    def storage(self) -> str:
        """How the power is stored, in a few words, if that is of interest."""
        return ""


class Instrument:
    """A telescope and its file format.

    For your own, set `name` and `site`, and write `recognises` and `read`. A format whose files are too large for a
    `Recording` overrides `open` in place of `read`.
    """

    name: ClassVar[str] = ""
    site: Site | None = None  # unless each `Recording` gives it
    beam_arcmin: float = 0.0  # the FWHM, likewise; 0 leaves it to the job's `instrument.beam_arcmin`
    usual_cuts: ClassVar[
        Mapping[str, Any]
    ] = {}  # keys of [cuts]; a job that leaves one unset is told what it would drop
    feed_groups: ClassVar[Sequence[Sequence[int]]] = ()  # feeds that share electronics: the split "saddlebag"

    def recognises(self, path: Path) -> bool:
        """Whether the file's content is of this format. It is asked of every input file, so it should be quick."""
        return False

    def read(self, path: Path) -> Recording | Mapping[str, Recording]:
        """The file's content. A file with several sources or set-ups gives one recording of each, by name."""
        raise NotImplementedError(f"{type(self).__name__} should define read(self, path)")

    def claims_name(self, name: str) -> bool:
        """Whether a file of this name is meant to be of this format, so that it is reported if it is damaged."""
        return False

    def is_sidecar(self, name: str) -> bool:
        """Whether a file of this name lies beside the raw files and holds no data of its own to reduce."""
        return False

    def found_in_folder(self, path: Path) -> bool:
        """Whether a search of a folder takes this file."""
        return self.claims_name(path.name) or self.recognises(path)

    def rising_azimuth_lag_arcsec(self, obsid: int) -> float:
        """How far the azimuth of this calibrator observation may trail the beam while it rises, and only then."""
        return 0.0

    def obsid_in_name(self, name: str) -> int | None:
        """The obsid of a file that cannot be read, if its name tells."""
        return None

    @contextmanager
    def open(self, path: Path) -> Iterator[RawFile]:
        from hpcsep.instruments.recorded_file import RecordedFile

        yield RecordedFile(self, path)

    def job_defaults(self, observations: Sequence[Observation], job: Job) -> dict[str, dict[str, Any]]:
        """Values by table and key that suit these data. They replace the defaults of keys that the job leaves out."""
        defaults: dict[str, dict[str, Any]] = {"cuts": {"min_scan_seconds": 0.0}}
        defaults["bands"] = following_bands(observations, job)
        if max(each.n_channels for each in observations) < _FEWEST_CHANNELS_TO_SEPARATE:
            defaults["separation"] = {"prior": "none"}
        if "beam_arcmin" in job.instrument.model_fields_set:
            beam_arcmin = job.with_defaults({"bands": defaults["bands"]}).beam_arcmin
        elif beam_arcmin := round(observations[0].beam_arcmin, 3):
            defaults["instrument"] = {"beam_arcmin": beam_arcmin}
        if beam_arcmin:
            defaults["map"] = {"pixel_arcmin": float(f"{beam_arcmin / 2.5:.2g}")}
        return defaults

    def check_job(self, job: Job) -> None:
        """Refuse the settings that belong to another telescope."""
        prior = job.separation.prior
        foreign = {
            "calibration.database": job.calibration.database,
            "input.runlist": job.input.runlist,
            "separation.prior": isinstance(prior, Path) and prior.suffix.lower() in (".h5", ".hd5", ".hdf5") and prior,
        }
        for key, path in foreign.items():
            if path:
                raise JobError(f"{key} in {job.path} names {path}, which is for COMAP's data alone. Remove the key.")

    def calibration_fault(self, observation: Observation, job: Job) -> tuple[str, str] | None:
        """If the job cannot calibrate the observation: the cause in a word or two, and what to tell the user."""
        if observation.calibration == UNKNOWN_DIODE and not (job.calibration.diode_k or job.calibration.tsys_k):
            return "no calibration", "a noise diode but not its temperature. Give that as calibration.diode_k"
        if not observation.calibration and not job.calibration.tsys_k:
            return "no calibration", "no vane, noise diode or temperatures. Give its Tsys as calibration.tsys_k"
        return None


def stated_calibrator(job: Job, shape: tuple[int, ...]) -> Calibrator:
    """For a file without a calibration of its own: the job's Tsys, in each of the `shape` (sideband, channel)."""
    import numpy as np

    from hpcsep.calibration.calibrator import TableCalibrator

    note = "the file holds no calibration, so its temperatures rest on calibration.tsys_k"
    return TableCalibrator(np.full(shape, job.calibration.tsys_k or 0.0), note=note)
