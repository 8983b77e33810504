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
        """Return one observation for each source and set-up in the file, from its metadata alone."""

    @abstractmethod
    def feed(self, observation: Observation, number: int, job: Job, buffers: Buffers) -> FeedData:
        """Return access to the data of one feed, with its calibration and its fixed channel masks.

        Parameters
        ----------
        observation
            One of those that `observations` returned.
        number
            One of `observation.feeds`.
        job
            The job, whose settings may change the calibration and the masks.
        buffers
            Scratch memory that the reader may use for the raw power.
        """

    @property
    def storage(self) -> str:
        """How the power is stored, in a few words, if that is of interest."""
        return ""


class Instrument:
    """A telescope and its file format.

    For your own, set `name` and `site`, and write `recognises` and `read`. A format whose files are too large for a
    `Recording` overrides `open` in place of `read`. docs/own-telescope.md has an example.

    Attributes
    ----------
    name
        A short name for the format. It is stored with the products, so it should not change.
    site
        Where the telescope stands, unless each `Recording` says so.
    beam_arcmin
        The beam's FWHM, unless each `Recording` gives it. With 0 it is left to the job's `instrument.beam_arcmin`.
    usual_cuts
        Customary values for keys of [cuts]. They are not applied: a job that leaves one unset is told what it would
        drop.
    feed_groups
        The groups of feeds that share electronics, for the split "saddlebag".
    """

    name: ClassVar[str] = ""
    site: Site | None = None
    beam_arcmin: float = 0.0
    usual_cuts: ClassVar[Mapping[str, Any]] = {}
    feed_groups: ClassVar[Sequence[Sequence[int]]] = ()

    def recognises(self, path: Path) -> bool:
        """Say whether the file's content is of this format. It is asked of every input file, so keep it quick."""
        return False

    def read(self, path: Path) -> Recording | Mapping[str, Recording]:
        """Read a raw file.

        Any error that this raises costs only that file, and is recorded with its name.

        Returns
        -------
        Recording or mapping
            The file's content. A file with several sources or set-ups gives one recording of each, by name.
        """
        raise NotImplementedError(f"{type(self).__name__} should define read(self, path)")

    def claims_name(self, name: str) -> bool:
        """Say whether a file of this name is meant to be of this format, so that damage to it is reported."""
        return False

    def is_sidecar(self, name: str) -> bool:
        """Say whether a file of this name only accompanies the raw files, and holds no data to reduce."""
        return False

    def found_in_folder(self, path: Path) -> bool:
        """Say whether this file is taken as input when a job names its folder."""
        return self.claims_name(path.name) or self.recognises(path)

    def rising_azimuth_lag_arcsec(self, obsid: int) -> float:
        """Return how far the recorded azimuth may trail the beam in this calibrator observation.

        The lag applies only while the azimuth increases.
        """
        return 0.0

    def obsid_in_name(self, name: str) -> int | None:
        """Return the obsid that a file's name holds, or None. It is used to report a file that cannot be read."""
        return None

    @contextmanager
    def open(self, path: Path) -> Iterator[RawFile]:
        """Open a raw file for as long as the context lasts. By default this wraps what `read` returns."""
        from hpcsep.instruments.recorded_file import RecordedFile

        yield RecordedFile(self, path)

    def job_defaults(self, observations: Sequence[Observation], job: Job) -> dict[str, dict[str, Any]]:
        """Return settings that suit these data, by table and key.

        They replace the defaults of keys that the job leaves out.
        """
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
        """Raise `JobError` if the job has settings that belong to another telescope."""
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
        """Say why the job cannot calibrate the observation, or return None if it can.

        The result is the cause in a word or two, and a message that goes on from "the file has".
        """
        if observation.calibration == UNKNOWN_DIODE and not (job.calibration.diode_k or job.calibration.tsys_k):
            return "no calibration", "a noise diode but not its temperature. Give that as calibration.diode_k"
        if not observation.calibration and not job.calibration.tsys_k:
            return "no calibration", "no vane, noise diode or temperatures. Give its Tsys as calibration.tsys_k"
        return None


def stated_calibrator(job: Job, shape: tuple[int, ...]) -> Calibrator:
    """Return a calibrator that gives every channel the job's `calibration.tsys_k`.

    It is for a file without a calibration of its own. `shape` is (sideband, channel).
    """
    import numpy as np

    from hpcsep.calibration.calibrator import TableCalibrator

    note = "the file holds no calibration, so its temperatures rest on calibration.tsys_k"
    return TableCalibrator(np.full(shape, job.calibration.tsys_k or 0.0), note=note)
