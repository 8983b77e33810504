"""What a run has made."""

from __future__ import annotations

import base64
import html
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcsep.errors import HpcsepError
from hpcsep.io.map_reader import SkyMap, read_map
from hpcsep.io.map_summary import summary_path
from hpcsep.job import Job
from hpcsep.pipeline.hour_balance import hours_in_words
from hpcsep.pipeline.season import Season
from hpcsep.pipeline.status import season_status, separation_warnings

if TYPE_CHECKING:
    from hpcsep.model.scan import ReducedScan


class MapSet(Mapping[str, SkyMap]):
    """Maps by name, each opened on first use. A map that a later run has replaced by then is refused."""

    def __init__(self, paths: dict[str, Path], digest: str) -> None:
        self.paths, self._digest = paths, digest
        self._opened: dict[str, SkyMap] = {}

    def __getitem__(self, name: str) -> SkyMap:
        if name not in self._opened:
            path = self.paths[name]
            found = read_map(path) if path.exists() else None
            if found is None or found.header["DIGEST"] != self._digest:
                raise HpcsepError(
                    f"{path} has been replaced or removed since this result was made. "
                    "Run the job again, and give each variant its own output.directory."
                )
            self._opened[name] = found
        return self._opened[name]

    def __contains__(self, name: object) -> bool:
        return name in self.paths

    def __iter__(self) -> Iterator[str]:
        return iter(self.paths)

    def __len__(self) -> int:
        return len(self.paths)

    def __repr__(self) -> str:
        return f"<maps {', '.join(self.paths)}>"


class Result:
    """The products of a job. Every rank gets one, and can use it without the other ranks.

    Attributes
    ----------
    job : Job
        The job, with every default filled in.
    directory : Path
        The output directory.
    status : dict
        What `hpcsep status --json` prints.
    summary : dict or None
        The content of maps/summary.json, or None if the call made no maps.
    splits : dict
        `splits[split][part]` is the map of one part of a split, such as `splits["half"]["a"]`.
    """

    def __init__(self, job: Job, status: dict[str, Any], summary: dict[str, Any] | None, level2: list[str]) -> None:
        self.job, self.status, self.summary, self._level2 = job, status, summary, level2
        self.directory: Path = job.output.directory
        self.splits: dict[str, MapSet] = {}
        self._whole = MapSet({"map": self.directory / summary["map"]}, summary["digest"]) if summary else None
        for entry in summary["files"] if summary else ():
            if summary and entry.get("split"):
                parts = self.splits.setdefault(entry["split"], MapSet({}, summary["digest"]))
                parts.paths[entry["part"]] = self.directory / entry["path"]

    @classmethod
    def of(cls, season: Season, *, has_maps: bool) -> Result:
        """Gather the result from the season that a stage returned on rank 0."""
        store, directory, level2 = season.store, season.job.output.directory, []
        for work in season.selection.work:
            names = season.summary_of(work).level2_bytes
            folder = store.level2_folder(work).relative_to(directory)
            level2 += [f"{folder}/{name}" for name in sorted(names, key=lambda name: (len(name), name))]
        summary = json.loads(summary_path(directory).read_bytes()) if has_maps else None
        return cls(season.job, season_status(season), summary, level2)

    @property
    def map(self) -> SkyMap:
        """The map or cube, as `read_map` gives it: `.map`, `.weight`, `.hits`, `.wcs`, `.frequency_ghz`."""
        if self._whole is None:
            raise HpcsepError("This result has Level 2 and no maps. `hpcsep.map` or `hpcsep.run` makes them.")
        return self._whole["map"]

    def scans(self) -> Iterator[ReducedScan]:
        """The Level-2 scans that hold data, in order of time. Each is read as it is asked for."""
        from hpcsep.io.level2 import read_scan

        scans = (read_scan(self.directory / name) for name in self._level2)
        return (scan for scan in scans if scan.feeds.size)

    def open_maps(self) -> None:
        """Open the map and the two-way splits now, so that they outlast a later run into the same folder."""
        # A HEALPix map is read whole, and each open image holds a file descriptor.
        if self._whole and self.map.wcs is not None:
            for parts in self.splits.values():
                list(parts.values() if len(parts) <= 2 else ())

    def _facts(self) -> dict[str, str]:
        facts = {"Units": ", ".join(f"{count:,} {state}" for state, count in self.status["units"].items())}
        separation = self.status["separation"]
        warnings = self.status["warnings"] + separation_warnings(separation["fallbacks"], separation["doubts"])
        if summary := self.summary:
            pixel_arcmin = summary["grid"]["pixel_arcmin"]
            facts["Data"] = hours_in_words(self.status["hours"])
            facts["Depth"] = f"{1e3 * summary['depth_k']:.3g} mK per {pixel_arcmin:.3g}′ pixel"
            warnings += summary["warnings"]
        return facts | ({"Warnings": " ".join(warnings)} if warnings else {})

    def __repr__(self) -> str:
        return f"<Result in {self.directory}; {'; '.join(f'{k.lower()}: {v}' for k, v in self._facts().items())}>"

    def _repr_png_(self) -> bytes | None:
        if self.summary is None:
            return None
        from hpcsep.report.preview import preview_png

        return preview_png(self.map, ", ".join(self.summary["sources"][:3]))

    def _repr_html_(self) -> str:
        facts, png = self._facts() | {"Folder": str(self.directory)}, self._repr_png_()
        rows = "".join(
            f'<tr><th>{name}</th><td style="text-align: left">{html.escape(text)}</td></tr>'
            for name, text in facts.items()
        )
        picture = f'<img alt="The map" src="data:image/png;base64,{base64.b64encode(png).decode()}">' if png else ""
        return f'<div class="tex2jax_ignore mathjax_ignore">{picture}<table>{rows}</table></div>'
