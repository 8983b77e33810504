"""How a job's cube responds to the sky: its beam, on the cube's own scale of temperature, and its filters."""

from collections.abc import Collection

from hpcsep.analysis import crossing
from hpcsep.analysis.spectra.beam import Beam
from hpcsep.analysis.spectra.estimate import Survey
from hpcsep.analysis.spectra.losses import Losses
from hpcsep.errors import JobError
from hpcsep.io.beam_profile import PROFILE_FORM, read_beam_profile
from hpcsep.io.corrections import read_corrections
from hpcsep.io.tables import Results
from hpcsep.job import Job

_UNLIKE_WIDTHS = 1.5


def beam_of(job: Job, feeds: Collection[int]) -> Beam:
    """The beam of a cube that these feeds made. Flux calibration has already made up for its efficiency."""
    beam = _stated_beam(job)
    calibrated = (
        {each.feed for each in read_corrections(job.map.corrections) if each.flux_factor}
        if job.map.corrections
        else set()
    )
    if calibrated.isdisjoint(feeds):
        return beam
    main_beam = beam.in_main_beam_kelvin()
    if (raw := sorted(set(feeds) - calibrated)) and abs(beam.efficiency / main_beam.efficiency - 1) > 0.01:
        raise JobError(
            f"{job.map.corrections} has no flux factors for feeds {raw}, so the cube mixes two scales of temperature. "
            f"Calibrate those feeds too, or leave them out of input.feeds in {job.path}."
        )
    return main_beam


def _stated_beam(job: Job) -> Beam:
    settings, fwhm_arcmin = job.spectrum, job.instrument.fwhm_arcmin(crossing.middle_ghz(job))
    if not (path := settings.beam_profile):
        return Beam(fwhm_arcmin, settings.beam_efficiency or 1)
    scale = (settings.beam_efficiency, settings.beam_radius_arcmin) if settings.beam_efficiency else ()
    try:
        beam = Beam.from_profile(*read_beam_profile(path), *scale)
    except ValueError as error:
        raise JobError(f"{path} cannot be used. {error} {PROFILE_FORM}") from None
    if not 1 / _UNLIKE_WIDTHS < beam.fwhm_arcmin / fwhm_arcmin < _UNLIKE_WIDTHS:
        raise JobError(
            f"The beam in {path} has a FWHM of {beam.fwhm_arcmin:.3g}′, but instrument.beam_arcmin is "
            f"{fwhm_arcmin:.3g}. {PROFILE_FORM}"
        )
    return beam


def survey_of(job: Job, pixel_arcmin: float, beam: Beam | None, transfer: Results | None, column: str) -> Survey:
    """Describe the voxels of the job's chosen planes, and their response to the sky.

    `column` picks the "power" or the "amplitude" of the transfer function. The beam is by default the job's Gaussian.
    """
    middle_ghz = crossing.middle_ghz(job)
    voxels = pixel_arcmin, job.bands.width_ghz, middle_ghz, crossing.scales_of(job)
    beam = beam or Beam(job.instrument.fwhm_arcmin(middle_ghz))
    return Survey(*voxels, beam, job.spectrum.line_width_kms, losses_of(transfer, column))


def losses_of(transfer: Results | None, column: str = "power") -> Losses | None:
    """The "power" or the "amplitude" of a cube's transfer function."""
    if not transfer:
        return None
    if "power" not in transfer.columns:
        raise JobError('The transfer function is that of a map. Give one from a job with science = "lim".')
    edges = transfer.edges("cycles_per_arcmin"), transfer.edges("cycles_per_ghz")
    return Losses.from_rows(*edges, transfer[column], transfer[f"{column}_error"])
