"""`hpcsep calibrate` from start to end."""

from collections import Counter
from pathlib import Path

from hpcsep.analysis import flux
from hpcsep.analysis.flux import Measurement
from hpcsep.analysis.measured_beam import measured_beam
from hpcsep.errors import HpcsepError, JobError
from hpcsep.instruments import instrument_named
from hpcsep.io.atomic import write_text
from hpcsep.io.corrections import write_corrections
from hpcsep.job import Job
from hpcsep.model.records import ScanRecord
from hpcsep.numerics import calibrators
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.queue import deal
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.cut_units import CutUnits
from hpcsep.pipeline.season import Season, survey
from hpcsep.pipeline.selection import Work
from hpcsep.pipeline.status import data_warnings
from hpcsep.store.lease import leased
from hpcsep.store.migrations import current_record
from hpcsep.store.usage import Usage

_EXAMPLES = 5
_MODELLED_GHZ = (20.0, 100.0)  # The flux models are fits to measurements in this range.


def calibrate(job: Job, team: Team, progress: Progress, *, pointing: bool = True) -> Path:
    """Reduce what is missing, fit every calibrator, and return the path of the file of corrections.

    All ranks must call this together. Without `pointing`, the corrections hold flux factors and no pointing offsets.
    """
    team.on_root(lambda: _require_continuum(job))
    season = survey(job, team, progress, archived=True)
    job = season.job
    team.on_root(lambda: bool(_calibrator_work(season)))
    if job.bands.start_ghz < _MODELLED_GHZ[0] or job.bands.stop_ghz > _MODELLED_GHZ[1]:
        progress.warn(
            f"The calibrators' flux models hold from {_MODELLED_GHZ[0]:g} to {_MODELLED_GHZ[1]:g} GHz. From "
            f"{job.bands.start_ghz:.4g} to {job.bands.stop_ghz:.4g} GHz they are extrapolated, so the flux factors may "
            "be wrong; the pointing offsets are not affected."
        )
    if team.broadcast(bool(season.pending)):
        stages.reduce(job, team, progress)
        season.refresh()
    elif team.is_root:
        for warning in data_warnings(season):
            progress.warn(warning)
    with leased(job, "calibrate", team):
        usage = Usage(team)
        measurements = _measure(season, team, progress)
        path = team.on_root(lambda: _publish(job, measurements, pointing, progress))
        usage.save(job.output.directory, "calibrate")
    return path


def continuum_remedy(job: Job) -> str | None:
    """Return a setting that the job must change for its maps to keep continuum sources whole, or None."""
    faults = {
        'science = "galactic"': job.goal.is_spectral,
        'separation.model = "joint" or "none"': not job.separation.keeps_continuum,
        'calibration.normalisation = "median" or "mean"': job.calibration.normalisation == "highpass",
        "pca.enabled = false": job.pca.enabled,
        "azimuth.enabled = false": job.filters_azimuth,
    }
    return next((remedy for remedy, is_wrong in faults.items() if is_wrong), None)


def _require_continuum(job: Job) -> None:
    if remedy := continuum_remedy(job):
        raise JobError(
            f"{job.path} filters the continuum, and the calibrator with it. Set {remedy}: "
            "the corrections then serve jobs of either science."
        )


def _calibrator_work(season: Season) -> list[Work]:
    season.require_work()
    found = [work for work in season.selection.work if calibrators.calibrator_name(work.observation.source)]
    if not found:
        sources = sorted({work.observation.source for work in season.selection.work})
        raise JobError(
            f"{season.job.path} selects no observation of {', '.join(calibrators.NAMES)}, only of "
            f"{', '.join(map(repr, sources[:_EXAMPLES]))}. Point input.level1 and input.sources at a calibrator."
        )
    return found


def measure_observation(job: Job, records: list[ScanRecord]) -> list[Measurement]:
    """Fit the calibrator in what the job's cuts leave of `records`, the scans of one observation."""
    cuts = CutUnits.of(job, records)
    suspected_arcsec = instrument_named(current_record(records[0]).instrument).rising_azimuth_lag_arcsec(
        records[0].obsid
    )
    return flux.measure_calibrator(job, records, cuts.kept_sidebands, cuts.causes, suspected_arcsec)


def _measure(season: Season, team: Team, progress: Progress) -> list[Measurement]:
    observations = [list(season.records_of(work)) for work in _calibrator_work(season)] if team.is_root else []
    measurements: list[Measurement] = []
    with progress.counting("Fitting calibrator observations", len(observations)) as advance:

        def keep(_: object, found: list[Measurement]) -> None:
            measurements.extend(found)
            advance(1)

        deal(team, filter(None, observations), lambda records: measure_observation(season.job, records), keep)
    return sorted(measurements, key=lambda each: (each.mjd, each.feed, each.frequency_ghz))


def _publish(job: Job, measurements: list[Measurement], pointing: bool, progress: Progress) -> Path:
    folder, corrections = job.output.directory / "calibration", flux.corrections_of(measurements, pointing)
    write_text(folder / "fits.csv", flux.table_of(measurements))
    counts = Counter(each.rejection for each in measurements if each.rejection)
    rejections = "; ".join(f"{reason} ({count})" for reason, count in counts.most_common(_EXAMPLES))
    if not corrections:
        raise HpcsepError(f"No fit of a calibrator is usable: {rejections}. Each is listed in {folder / 'fits.csv'}.")
    write_corrections(folder / "corrections.json", corrections)
    for line in flux.summary_lines(corrections):
        progress.say(line)
    if counts:
        progress.warn(f"{counts.total()} of {len(measurements)} fits are not used: {rejections}.")
    if feeds := sorted({each.feed for each in measurements} - {each.feed for each in corrections}):
        progress.warn(f"Feeds {feeds} have no usable fit, and will be left uncorrected.")
    if any(each.offset_arcmin and each.details["calibrator"] == calibrators.JUPITER for each in corrections):
        progress.warn(
            "Some offsets come from Jupiter, whose ephemeris may be off by about 1′. "
            "Add a fixed calibrator, or leave the offsets out with --no-pointing."
        )
    beam, beam_warning = measured_beam(measurements)
    write_text(folder / "beam.toml", beam)
    if beam_warning:
        progress.warn(beam_warning)
    progress.say(f"The beam, to copy into other jobs: {folder / 'beam.toml'}")
    progress.say(f"Every fit: {folder / 'fits.csv'}")
    progress.say(f"Corrections, for map.corrections in other jobs: {folder / 'corrections.json'}")
    return folder / "corrections.json"
