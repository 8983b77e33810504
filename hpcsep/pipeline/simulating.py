"""Writing a simulation: Level-1 files, a job that reduces them, and the truth."""

import json
import shutil
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from hpcsep.errors import JobError
from hpcsep.instruments.comap import telescope
from hpcsep.instruments.comap.writer import Level1Draft
from hpcsep.io.atomic import write_error, write_text
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.queue import deal
from hpcsep.parallel.team import Team
from hpcsep.simulation import companions
from hpcsep.simulation.galaxies import CATALOGUE_NAME
from hpcsep.simulation.housekeeping import level1_header
from hpcsep.simulation.mishaps import as_recorded
from hpcsep.simulation.observation import BLOCK_SAMPLES, FeedObservation
from hpcsep.simulation.receiver import build_receiver
from hpcsep.simulation.recombination import REST_GHZ
from hpcsep.simulation.settings import Settings
from hpcsep.simulation.sky import build_sky, placed_galaxies
from hpcsep.simulation.telescope import Schedule, feed_offset_deg
from hpcsep.simulation.truth import TRUTH_NAME, Truth, level1_path

_COMPRESSED_SHARE = 0.62


@dataclass(frozen=True)
class Simulated:
    """A simulation on disk: its folder, and the `truth` that went into its data."""

    directory: Path
    truth: Truth

    @property
    def job(self) -> Path:
        """The path of a job file that reduces the simulated data."""
        return self.directory / "job.toml"

    @property
    def level1(self) -> list[Path]:
        """The paths of the Level-1 files, one for each observation."""
        return [self.directory / level1_path(schedule) for schedule in self.truth.schedules]


@dataclass(frozen=True)
class _Task:
    """Lay a file out (no draft yet), write one of its feeds (a row), or finish it."""

    observation: int
    draft: Level1Draft | None = None
    row: int | None = None


def simulate(directory: Path, settings: Settings, team: Team, progress: Progress) -> Simulated:
    """Write the Level-1 files, a job and the truth into `directory`, replacing any simulation that it holds.

    All ranks must call this together.
    """
    simulated = Simulated(Path(directory).expanduser().absolute(), Truth(settings))
    team.on_root(lambda: _prepare(simulated, progress))
    n_feeds, written = len(settings.feeds), Counter[int]()

    with progress.counting("Simulating feeds", settings.observations * n_feeds) as advance:

        def follow_up(task: _Task, draft: Level1Draft) -> list[_Task]:
            if task.draft is None:
                return [_Task(task.observation, draft, row) for row in range(n_feeds)]
            if task.row is None:
                return []
            advance(1)
            written[task.observation] += 1
            return [_Task(task.observation, draft)] if written[task.observation] == n_feeds else []

        deal(team, map(_Task, range(settings.observations)), lambda task: _work(simulated, task), follow_up)
    return simulated


def _work(simulated: Simulated, task: _Task) -> Level1Draft:
    settings = simulated.truth.settings
    schedule = Schedule(settings, task.observation)
    if task.draft is None:
        path = simulated.directory / level1_path(schedule)
        return Level1Draft.create(path, level1_header(schedule), BLOCK_SAMPLES if settings.compress else None)
    if task.row is None:
        task.draft.finish()
    else:
        feed = FeedObservation(schedule, settings.feeds[task.row])
        pointing = {"ra": feed.ra_deg, "dec": feed.dec_deg, "az": feed.az_deg, "el": feed.el_deg}
        pointing = {name: as_recorded(feed.schedule, angle) for name, angle in pointing.items()}
        task.draft.write_feed(task.row, feed.blocks(), pointing)
    return task.draft


def _prepare(simulated: Simulated, progress: Progress) -> None:
    directory, truth, settings = simulated.directory, simulated.truth, simulated.truth.settings
    # Whatever can be refused is tried before anything is written or removed.
    for schedule in truth.schedules:
        schedule.boresight_deg(schedule.vanes_s.ravel())
    for feed in settings.feeds:
        build_receiver(settings, 0, feed)
    build_sky(settings, truth.schedules[0].start_mjd)
    earlier = _earlier_files(simulated)

    n_bytes = settings.observations * len(settings.feeds) * 4 * settings.channels * truth.schedules[0].seconds.size * 4
    n_bytes = round(n_bytes * (_COMPRESSED_SHARE if settings.compress else 1))
    try:
        directory.mkdir(parents=True, exist_ok=True)
        free = shutil.disk_usage(directory).free + sum(path.stat().st_size for path in earlier)
        if n_bytes > free:
            raise JobError(
                f"The simulation needs {n_bytes / 1e9:.1f} GB, and {directory} has {free / 1e9:.1f} GB free. "
                "Choose another folder, or fewer feeds, channels or scans."
            )
        for path in earlier:
            path.unlink()
    except OSError as error:
        raise write_error(directory, error) from error
    progress.say(f"Simulating {n_bytes / 1e9:.2f} GB of Level-1 data in {directory}")
    truth.save(directory / TRUTH_NAME)
    write_text(simulated.job, _job_text(truth) + _beam_text(settings) + _lines_text(settings))
    if sources := companions.source_list(truth):
        write_text(directory / companions.SOURCES_NAME, sources)
    if settings.outside_beam_arcmin:
        companions.write_outside_map(directory / companions.OUTSIDE_MAP_NAME, truth, settings.outside_beam_arcmin)
    if settings.galaxies:
        write_text(directory / CATALOGUE_NAME, placed_galaxies(settings).as_csv())


def _earlier_files(simulated: Simulated) -> list[Path]:
    """The Level-1 files of an earlier simulation, which would otherwise enter the new one's maps."""
    directory = simulated.directory
    if (directory / TRUTH_NAME).exists():
        return [path for path in Simulated(directory, Truth.load(directory)).level1 if path.exists()]
    for path in (simulated.job, directory / "level1"):
        if path.exists():
            raise JobError(f"{path} exists and is not from a simulation. Choose a new or empty folder.")
    return []


def _lines_text(settings: Settings) -> str:
    return f"\n[lines]\nrest_ghz = {list(REST_GHZ)}\nvelocity_kms = [-100, 200]\n" * settings.for_lines


def _beam_text(settings: Settings) -> str:
    keys = settings.model_dump(mode="json", include={"beam_profile", "beam_efficiency"}, exclude_none=True)
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in keys.items()]
    return "".join(["\n[spectrum]\n", *lines]) if lines else ""


def _job_text(truth: Truth) -> str:
    settings = truth.settings
    reach_deg = settings.throw_deg + max(abs(feed_offset_deg(feed)) for feed in settings.feeds)
    size_deg, (ra, dec) = round(2 * reach_deg + 0.4, 1), truth.center_deg
    table = [[ghz, round(settings.fwhm_arcmin(ghz), 4)] for ghz in (26, 28, 30, 32, 34)]
    beam = f"\n[instrument]\nbeam_arcmin = {table if settings.beam_index else settings.beam_arcmin}\n"
    return f"""\
# Reduces the simulated files in this folder: hpcsep run job.toml
science = "{"lines" if settings.for_lines else "lim" if settings.for_lim else "galactic"}"

[input]
level1 = ["level1"]

[output]
directory = "out"

[map]
frame = "icrs"
center_deg = [{ra:.5f}, {dec:.5f}]
size_deg = [{size_deg}, {size_deg}]
pixel_arcmin = 2.0
{beam if settings.beam_index or settings.beam_arcmin != telescope.BEAM_FWHM_ARCMIN else ""}"""
