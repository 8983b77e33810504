"""`hpcsep demo`: a faint field, mapped with and without gain separation."""

from pathlib import Path
from typing import Any

from hpcsep.job import Job, load_job
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.simulating import simulate
from hpcsep.report import write_report
from hpcsep.simulation.settings import Settings, check_settings
from hpcsep.simulation.truth import Truth
from hpcsep.studies.skymaps import ComparedMap

FAINT_SKY: dict[str, Any] = {
    "sources": [
        {"peak_k": 0.12, "east_arcmin": -13, "north_arcmin": 19},
        {"peak_k": 0.07, "east_arcmin": 21, "north_arcmin": -17},
        {"peak_k": 0.05, "east_arcmin": -22, "north_arcmin": -20},
        {"peak_k": 0.045, "east_arcmin": 13, "north_arcmin": 10, "size_arcmin": 9},
        {"peak_k": 0.06, "east_arcmin": 4, "north_arcmin": 3, "size_arcmin": 11},
        {"peak_k": 0.05, "east_arcmin": -3, "north_arcmin": -6, "size_arcmin": 8},
        {"peak_k": 0.035, "east_arcmin": -12, "north_arcmin": -7, "size_arcmin": 8},
    ],
    "diffuse_k": 0.005,
}
_OBSERVING = {
    "source": "demo",
    "observations": 4,
    "scan_seconds": 120,
    "throw_deg": 0.7,
    "speed_deg_per_s": 0.4,
    "feeds": [1, 2, 3, 4, 5, 6, 7],
    "channels": 64,
}
_DESTRIPER_ALONE = ("separation.model=none", "output.directory=out-without-separation")


def run_demo(directory: Path, team: Team, progress: Progress, settings: Settings | None = None) -> None:
    """Simulate a field in `directory`, map it with and without gain separation, and draw both beside the truth.

    All ranks must call this together.
    """
    simulated = simulate(directory, settings or check_settings(FAINT_SKY | _OBSERVING), team, progress)
    before, after = team.on_root(lambda: [load_job(simulated.job, overrides) for overrides in (_DESTRIPER_ALONE, ())])
    for title, job in (("Mapping with the destriper alone", before), ("Mapping with gain separation", after)):
        progress.say(f"--- {title} ---")
        stages.run(job, team, progress, reporter=write_report if job is after else None)

    picture = simulated.directory / "before-and-after.png"
    errors_k = team.on_root(lambda: draw_before_and_after(picture, simulated.truth, *map(_map_path, (before, after))))
    progress.say(
        f"--- Gain separation took the map's error from {errors_k[0] * 1e3:.1f} to {errors_k[1] * 1e3:.1f} mK ---"
    )
    progress.say(f"Job:     {simulated.job}")
    progress.say(f"Maps:    {_map_path(after)}")
    progress.say(f"Picture: {picture}")
    progress.say(f"Report:  {after.output.directory / 'report' / 'index.html'}")


def _map_path(job: Job) -> Path:
    return job.output.directory / "maps" / "continuum.fits"


def draw_before_and_after(picture: Path, truth: Truth, before_path: Path, after_path: Path) -> tuple[float, float]:
    """Draw both maps beside the true sky, averaged over the bands, and return their rms errors in K."""
    from hpcsep.report.figures import colour_bar, draw_map, figure

    before, after = (ComparedMap.read(path, truth).averaged().levelled() for path in (before_path, after_path))
    panels = {
        f"Destriper alone: error {before.rms_error_k * 1e3:.1f} mK": before.kelvin,
        f"With gain separation: error {after.rms_error_k * 1e3:.1f} mK": after.kelvin,
        "The simulated sky": after.truth_k,
    }
    brightest_mk = 1e3 * max(0.8 * after.truth_k.max(), 4 * after.rms_error_k)
    with figure(picture, 1, 3, (11.5, 3.9)) as axes:
        for each, (title, kelvin) in zip(axes, panels.items(), strict=True):
            limits = (-0.3 * brightest_mk, brightest_mk)
            image = draw_map(each, after.shown(1e3 * kelvin), after.pixel_arcmin, limits, title, "magma")
        colour_bar(image, list(axes), "Brightness, 26–34 GHz [mK]")
    return before.rms_error_k, after.rms_error_k
