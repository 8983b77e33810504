"""The maps in the layouts of COMAP's two pipelines.

Each layout prescribes a frame and a projection, and layers that a job's own maps may lack. Those maps are solved
again from Level 2, never resampled, and the job's own are left as they are.
"""

import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcsep.errors import HpcsepError, JobError
from hpcsep.instruments.comap import manchester_map, oslo_cube, telescope
from hpcsep.job import Job
from hpcsep.job.variables import FEED_VARIABLES, variables_of
from hpcsep.model.provenance import digest, versions
from hpcsep.model.records import ScanRecord
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import mapping
from hpcsep.pipeline.mapping.selection import select
from hpcsep.pipeline.season import Season, survey
from hpcsep.pipeline.status import data_warnings
from hpcsep.store.lease import leased

FORMATS = ("oslo", "manchester")
# The naive map removes one offset from each stream, and nothing else.
_NAIVE = {"baseline_seconds": 86400.0, "offset_prior": False, "airmass": False, "ground": "off", "noise_draws": 0}


def export(job: Job, layout: str, team: Team, progress: Progress, name: str | None = None) -> list[Path]:
    """Write the job's maps in the layout of one of COMAP's pipelines, under export/ in the output directory.

    All ranks must call this together.

    Parameters
    ----------
    layout : str
        "oslo" or "manchester".
    name : str, optional
        A label that goes into the names of the files.

    Returns
    -------
    list of Path
        The files that were written.
    """
    _check_call(layout, name)
    season = survey(job, team, progress, archived=True)
    team.on_root(lambda: _check_data(season, layout))
    team.on_root(lambda: _require_level2(season, progress))
    with leased(season.job, "export", team):
        mapper = _Mapper(season, layout, team, progress)
        paths = (_oslo if layout == "oslo" else _manchester)(mapper, name)
        team.on_root(lambda: shutil.rmtree(mapper.scratch, ignore_errors=True))
    progress.say(f"Exported: {paths[0]}" + f" and {len(paths) - 1} more beside it" * (len(paths) > 1))
    return paths


def _check_call(layout: str, name: str | None) -> None:
    if layout not in FORMATS:
        raise JobError(f"--format {layout!r} should be {' or '.join(FORMATS)}.")
    if name is not None and not (0 < len(name) <= 80 and name == _plain(name)):
        raise JobError(f"--name {name!r} should be up to 80 letters, digits, and . + - _ between them.")


def _check_data(season: Season, layout: str) -> None:
    season.require_work()
    job, bands, observation = season.job, season.job.bands, season.selection.work[0].observation
    if observation.instrument != telescope.INSTRUMENT:
        raise JobError(
            f"{layout.capitalize()}'s layout is for COMAP's feeds and bands, and {job.path} has data of "
            f"{observation.telescope}. Its maps are standard FITS: take them from {job.output.directory / 'maps'}."
        )
    if job.goal.has_lines or (job.goal.is_spectral and bands.frame != "topocentric"):
        raise JobError(
            f"{layout.capitalize()}'s layout holds topocentric bands, and {job.path} makes a cube of lines or in "
            f"another frame. Its maps are standard FITS: take them from {job.output.directory / 'maps'}."
        )
    if layout == "oslo" and ((bands.start_ghz, bands.stop_ghz) != (26, 34) or bands.count % oslo_cube.N_SIDEBANDS):
        raise JobError(
            f"Oslo's layout has four sidebands from 26 to 34 GHz, and {job.path} has {bands.count} bands from "
            f'{bands.start_ghz:g} to {bands.stop_ghz:g} GHz. Leave [bands] at its default for science = "lim".'
        )
    if layout == "manchester" and job.goal.is_spectral:
        raise JobError(f"Manchester's layout is for continuum maps, and {job.path} makes a cube. Use --format oslo.")


def _plain(name: str) -> str:
    """Return the name with only the characters that are safe in a file's name."""
    return re.sub(r"[^A-Za-z0-9.+_-]+", "-", name)[:80].strip(".-")


def _require_level2(season: Season, progress: Progress) -> None:
    if next(season.records(), None) is None:
        raise HpcsepError(
            f"There is nothing to export: {season.job.output.directory} has no Level 2 made from these inputs with "
            "these settings. Run `hpcsep reduce` first, or `hpcsep run`."
        )
    for warning in season.selection.warnings + data_warnings(season):
        progress.warn(warning)


def _changed(job: Job, **tables: dict[str, Any]) -> Job:
    return job.model_copy(update={name: getattr(job, name).model_copy(update=keys) for name, keys in tables.items()})


@dataclass(frozen=True)
class _Maps:
    directory: Path
    summary: dict[str, Any]

    @property
    def whole(self) -> Path:
        return self.directory / self.summary["map"]

    @property
    def field(self) -> str:
        return _plain(self.summary["sources"][0]) or "field"

    def parts(self, split: str) -> dict[str, Path]:
        return {e["part"]: self.directory / e["path"] for e in self.summary["files"] if e.get("split") == split}

    @property
    def by_feed(self) -> dict[int, Path]:
        return {int(feed): path for feed, path in self.parts("feed").items()}


class _Mapper:
    """Makes variants of the job's maps. A run that is stopped goes on from those in `scratch`."""

    def __init__(self, season: Season, layout: str, team: Team, progress: Progress) -> None:
        self.season, self.job, self.team, self.progress = season, season.job, team, progress
        self.folder = self.job.output.directory / "export" / layout
        self.scratch = self.job.output.directory / "state" / "export" / layout
        self._digest = team.on_root(season.digest)

    def on_car_grid(self, frame: str, splits: tuple[str, ...]) -> tuple[Job, _Maps]:
        """Return a job that states the grid, so that its variants share the same pixels, and its maps."""
        job, needs = self.job, {"frame": frame, "projection": "car", "unit": "k"}
        if frame != job.map.frame:
            needs["background_frame"] = job.map.background_frame or job.map.frame
            needs |= {"center_deg": None, "size_deg": None}  # type: ignore[dict-item]
        wanted = _changed(job, map=needs)
        if wanted.map == job.map and job.map.center_deg and set(splits) <= set(job.map.splits):
            summary = mapping.make_maps(job, self.season.records, self._digest, self.team, self.progress)
            maps = _Maps(job.output.directory, summary)
        else:
            field = self.team.on_root(lambda: select(wanted, self.season.records()).field)
            place = {"center_deg": field.center_deg, "track": field.target or "none", "splits": splits}
            maps = self.make(f"on a CAR grid in the frame {frame}", _changed(wanted, map=place))
        grid = maps.summary["grid"]
        size_deg = tuple(pixels * grid["pixel_arcmin"] / 60 for pixels in grid["shape"][::-1])
        stated = {"center_deg": tuple(grid["center_deg"]), "size_deg": size_deg, "track": grid["track"] or "none"}
        return _changed(wanted, map=stated | {"splits": splits}), maps

    def make(self, what: str, job: Job) -> _Maps:
        home, directory = self.job.output.directory, self.scratch / _plain(what)

        def records() -> Iterator[ScanRecord]:
            for record in self.season.records():
                yield replace(record, level2=str(home / record.level2))

        self.progress.say(f"Mapping {what}.")
        extras = {"terms": False, "spectral_index": False, "smooth_arcmin": None}
        job = _changed(job, output={"directory": directory}, map=extras)
        summary = mapping.make_maps(job, records, digest([self._digest, what]), self.team, _Counting(self.progress))
        for warning in summary["warnings"] if job.destriper == self.job.destriper else ():
            self.progress.warn(warning)
        return _Maps(directory, summary)


class _Counting(Progress):
    """Shows the work's progress, but not the news of files that will soon be gone."""

    def __init__(self, shown: Progress) -> None:
        self.counting = shown.counting  # type: ignore[method-assign]


def _oslo(mapper: _Mapper, name: str | None) -> list[Path]:
    nests = {tuple(oslo_cube.scan_variables(split)) for split in mapper.job.map.splits} - {()}
    by_feed = {"feed-half" if nest == ("half",) else "+".join(("feed", *nest)): nest for nest in sorted(nests)}
    job, maps = mapper.on_car_grid("icrs", ("feed", *by_feed))
    codes = oslo_cube.split_codes({variable for nest in nests for variable in nest})
    splits: dict[str, dict[str, dict[int, Path]]] = {}
    for entry in maps.summary["files"]:
        if nest := by_feed.get(entry.get("split", "")):
            part = "".join(oslo_cube.part_code(codes[variable], entry["labels"][variable]) for variable in nest)
            feeds = splits.setdefault(codes[nest[0]], {}).setdefault(part, {})
            feeds[int(entry["labels"]["feed"])] = maps.directory / entry["path"]
    settings = {"science": job.science, "hpcsep_version": versions()["hpcsep"]}
    for table, keys in _changed(job, map={"splits": mapper.job.map.splits}).resolved().items():
        settings |= {f"{table}.{key}": value for key, value in keys.items()} if isinstance(keys, dict) else {}
    settings |= {f"split_{code}": variable for variable, code in codes.items()}
    path = mapper.folder / f"{maps.field}_{name or 'hpcsep'}.h5"
    mapper.team.on_root(
        lambda: oslo_cube.write_cube(path, maps.whole, maps.by_feed, splits, settings, bool(job.injection.file))
    )
    return [path]


def _manchester(mapper: _Mapper, name: str | None) -> list[Path]:
    if (bands := mapper.job.bands).edges_ghz != list(range(26, 35)):
        mapper.progress.warn(
            f"Manchester's bands are 8 of 1 GHz, and this job has {bands.count} of {bands.width_ghz:g} GHz, so the "
            "band numbers mean other frequencies. Each file's FREQ tells; bands.width_ghz = 1 gives Manchester's."
        )
    splits = tuple(
        split
        for split in mapper.job.map.splits
        if split == "feed" or set(FEED_VARIABLES).isdisjoint(variables_of(split))
    )
    job, maps = mapper.on_car_grid("galactic", splits)
    naive = mapper.make(
        "without destriping", _changed(job, destriper=_NAIVE | {"subpixel": False, "reject_outliers": False})
    )
    stem, feeds = name or maps.field, [int(feed) for feed in maps.summary["hours"]["used"]["by_feed"]]

    def write() -> list[Path]:
        paths = manchester_map.write_bands(mapper.folder, stem, feeds, maps.whole, naive.whole)
        for split in splits:
            for part, path in maps.parts(split).items():
                label = (stem, [int(part)]) if split == "feed" else (f"{stem}-{split}-{part}", feeds)
                paths += manchester_map.write_bands(mapper.folder, *label, path, naive.parts(split)[part])
        return list(dict.fromkeys(paths))

    return mapper.team.on_root(write)
