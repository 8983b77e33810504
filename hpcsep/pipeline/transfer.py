"""The transfer function: the job is run with and without an injected sky, and the difference compared with that sky.

Both runs see the same noise, which cancels. So a sky that is too faint to change any decision still gives a precise
answer. All runs lie under transfer/work, and go once the table is written.
"""

import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.analysis import crossing
from hpcsep.analysis.flat_map import main_map
from hpcsep.analysis.injected_sky import injection_scale, write_gaussian_field
from hpcsep.analysis.transfer_tables import cube_table, map_table
from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.atomic import write_text
from hpcsep.io.map_summary import read_summary
from hpcsep.io.sky_image import read_sky_image
from hpcsep.io.stamps import content_stamp
from hpcsep.io.tables import TRANSFER, read_table, write_table
from hpcsep.job import Job
from hpcsep.job.anchor import Anchor
from hpcsep.job.signal import Injection
from hpcsep.model.provenance import digest, versions
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.season import Season, survey
from hpcsep.store.lease import leased
from hpcsep.store.priors import current_priors, frozen_path, priors_stamp
from hpcsep.store.recipe import reduction_settings


def table_path(job: Job) -> Path:
    """Return the path of the job's own transfer function."""
    return job.output.directory / "transfer" / "transfer.ecsv"


def without_harmless(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the reduction's settings without those that cannot remove any signal."""
    return {
        key: value for key, value in settings.items() if not key.startswith(("injection.", "level2.", "instrument."))
    }


def scans_stamp(season: Season) -> str:
    """Return a hash that changes with the selected scans, feeds and sidebands, and with the cuts on them."""
    inputs = [
        [work.fingerprint, work.feeds, [scan.number for scan in work.scans], sorted(work.excluded_sidebands.items())]
        for work in season.selection.work
    ]
    cuts = season.job.cuts.model_dump(exclude_defaults=True)
    files = {key: content_stamp(path, f"cuts.{key}") for key, path in cuts.items() if isinstance(path, Path)}
    return digest([inputs, cuts | files])


def filter_settings(job: Job, reduction: dict[str, Any] | None = None) -> dict[str, Any]:
    """The settings that decide how much signal is lost. Those at their defaults may be left out.

    `reduction` holds the settings of the Level 2 in use, where they are not the job's own.
    """
    settings = without_harmless(reduction or reduction_settings(job))
    destriper = job.destriper.model_dump(exclude_defaults=True, exclude={"checkpoint_seconds"})
    settings |= {f"destriper.{key}": value for key, value in destriper.items()}
    settings |= {"map.pixel_arcmin": job.map.pixel_arcmin, "separation.prior is none": job.separation.prior == "none"}
    if job.goal.is_spectral:
        planes = crossing.chosen_planes(job)
        settings["spectrum.range_ghz"] = [planes.start, planes.stop]
        settings |= {f"cube_pca.{key}": value for key, value in job.cube_pca.model_dump(exclude_defaults=True).items()}
    return settings


def measure_transfer(job: Job, team: Team, progress: Progress) -> None:
    """Run the job with and without an injected sky, and write the transfer function to `table_path(job)`.

    It does nothing if the table is up to date, and resumes if it was interrupted. All ranks must call this together.
    """
    if job.goal.has_lines:
        raise JobError(
            f"The transfer function is for continuum maps and LIM cubes, and {job.path} maps lines. "
            "To test those, give injection.file a cube of a line, or use `hpcsep simulate`."
        )
    # The bands and pixels are those of the whole job, even if `transfer.obsids` takes only a part of it.
    job = survey(job, team, Progress(), save=False).job
    path = table_path(job)
    template = _variant(job, path.parent)
    key, scans = _digests(job, template, team)
    if team.on_root(lambda: _is_current(path, key)):
        progress.say(f"{path} is up to date.")
        return
    work, n_runs = path.parent / "work" / key, 1 if job.transfer.sky else job.transfer.realisations
    with leased(template, "transfer", team):
        plain = _variant(job, work / "plain")
        progress.say(f"Transfer function, run 1 of {n_runs + 1}: without a signal.")
        _run(plain, job, team, progress)
        team.on_root(lambda: _require_pairs(plain))
        injected = []
        for index in range(n_runs):
            progress.say(f"Transfer function, run {index + 2} of {n_runs + 1}: with a signal.")
            sky = job.transfer.sky or work / f"sky-{index}.fits"
            injection = team.on_root(partial(_injection, sky, plain, index))
            injected.append(_variant(job, work / f"run-{index}", injection))
            _run(injected[-1], plain, team, progress)
        team.on_root(lambda: _write(job, {"digest": key, "scans": scans}, plain, injected))


def _variant(job: Job, directory: Path, injection: Injection | None = None) -> Job:
    """The job with only the maps that the comparison needs. Corrections are for real sky, not for injected."""
    splits = (crossing.crossed_split(job) or "half",) if job.goal.is_spectral else ()
    maps = {
        "splits": splits,
        "terms": False,
        "spectral_index": False,
        "smooth_arcmin": None,
        "background_deg": (),
        "anchor": Anchor(),
        "corrections": None,
        "lag_seconds": 0.0,
        "time_constant_seconds": 0.0,
        "unit": "k",
    }
    maps |= {"track": "none", "projection": "auto" if job.map.projection == "healpix" else job.map.projection}
    changes = {
        "input": job.input.model_copy(update={"obsids": job.transfer.obsids or job.input.obsids}),
        "output": job.output.model_copy(update={"directory": directory}),
        "map": job.map.model_copy(update=maps),
        "injection": injection or Injection(),
        "level2": job.level2.model_copy(update={"lossless": True}),  # the runs are subtracted
    }
    return job.model_copy(update=changes)


def _digests(job: Job, template: Job, team: Team) -> tuple[str, str]:
    """Return to every rank a hash of all that the table depends on, and a hash of its scans alone."""
    # With the job's own output directory, the search skips it and reads its catalogue.
    season = survey(template.model_copy(update={"output": job.output}), team, Progress(), save=False)

    def compute() -> tuple[str, str]:
        season.require_work()
        settings = template.model_dump(mode="json", include={"cuts", "map", "transfer"}, exclude={"map": {"memory_gb"}})
        settings["spectrum"] = job.spectrum.model_dump(include={"bins", "cosmology", "rest_ghz"})
        if sky := job.transfer.sky:
            settings["transfer"]["sky"] = content_stamp(sky, "transfer.sky")
            read_sky_image(sky)
        priors, scans = priors_stamp(job, current_priors(job)), scans_stamp(season)
        return digest([versions()["hpcsep"], settings, filter_settings(job), priors, scans]), scans

    return team.on_root(compute)


def _is_current(path: Path, key: str) -> bool:
    try:
        return bool(read_table(path, TRANSFER).meta["digest"] == key)
    except HpcsepError:
        return False


def _run(job: Job, priors_from: Job, team: Team, progress: Progress) -> None:
    """Reduce and map, unless the maps are there. Level 2 is large, and goes at once."""

    def prepare() -> bool:
        if frozen_path(priors_from).exists() and not frozen_path(job).exists():
            write_text(frozen_path(job), frozen_path(priors_from).read_text(encoding="utf-8"))
        return read_summary(job.output.directory) is None

    if team.on_root(prepare):
        stages.reduce(job, team, progress)
        stages.make_maps(job, team, progress)
    team.on_root(lambda: shutil.rmtree(job.output.directory / "level2", ignore_errors=True))


def _require_pairs(plain: Job) -> None:
    """A split that gives no cross-spectrum is refused before the runs with a signal are spent on it."""
    for split in plain.map.splits:
        with (
            crossing.open_parts(plain.output.directory, split) as parts,
            parts.modes(crossing.chosen_planes(plain), parts.whole.observed_box(), parts.kelvin),
        ):
            pass


def _injection(sky: Path, plain: Job, realisation: int) -> Injection:
    """Return the settings that inject this sky. The sky is drawn now, unless the user gave it."""
    with main_map(plain.output.directory) as like:
        if not plain.transfer.sky and not sky.exists():
            write_gaussian_field(sky, plain, like, realisation)
        return Injection(file=sky, scale=injection_scale(sky, like))


def _write(job: Job, stamps: dict[str, str], plain: Job, injected: list[Job]) -> None:
    columns, meta = (cube_table if job.goal.is_spectral else map_table)(plain, injected)
    if np.isnan(columns["amplitude"][0]).all():
        raise JobError(f"{job.transfer.sky} is empty where {job.path} observes. Check its WCS and its frequencies.")
    meta |= stamps | {"science": job.science, "filters": filter_settings(job)}
    write_table(
        table_path(job), TRANSFER, columns, meta | {"settings": job.resolved()["transfer"], "versions": versions()}
    )
    shutil.rmtree(table_path(job).parent / "work", ignore_errors=True)
