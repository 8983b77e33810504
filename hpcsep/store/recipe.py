"""All that an observation's Level 2 depends on. Its digest is in the files' names, so nothing stale is ever found."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcsep.io.stamps import content_stamp, fingerprint
from hpcsep.job import Job
from hpcsep.job.masks import ChannelMask
from hpcsep.job.reduce_settings import InstrumentSettings
from hpcsep.model.provenance import digest
from hpcsep.model.work import Work

# The tables that Level 2 depends on. Only the keys that differ from their defaults count, so a key that a later
# release adds outdates nothing. Raise the revision when a correction or a new default changes the numbers.
REDUCTION_TABLES = (
    "instrument",
    "calibration",
    "flagging",
    "separation",
    "bands",
    "pca",
    "injection",
    "level2",
    "lines",
)
REVISION = 2
_OF_PRIORS = ("separation.prior_scans", "separation.prior")  # the priors have a stamp of their own
_FILES = ("calibration.database", "injection.file")
_MASKS = "flagging.masks"
_AZIMUTH = "azimuth.enabled"  # It counts only where it differs from what the science does anyway.
_BEAM = "instrument.beam_arcmin"
_LIKE_BEAM = 0.1  # The beam only sets how sharp a glitch is, so widths within this share of each other flag alike.


def reduction_settings(job: Job) -> dict[str, Any]:
    """Return the job's settings that Level 2 depends on and that differ from their defaults, by dotted key.

    The science and the revision are always there. A setting that names a file holds a checksum of its content.
    """
    settings: dict[str, Any] = {"science": job.science, "revision": REVISION}
    for name in REDUCTION_TABLES:
        for key, value in getattr(job, name).model_dump(exclude_defaults=True).items():
            if f"{name}.{key}" not in _OF_PRIORS:
                settings[f"{name}.{key}"] = _file_stamp(value) if isinstance(value, Path) else value
    if isinstance(job.instrument.beam_arcmin, tuple):  # the reduction takes one width from a table
        settings[_BEAM] = job.beam_arcmin
    if job.filters_azimuth:
        settings |= {f"azimuth.{key}": value for key, value in job.azimuth.model_dump(exclude_defaults=True).items()}
    settings.pop(_AZIMUTH, None)
    if job.filters_azimuth != job.goal.filters_azimuth:
        settings[_AZIMUTH] = job.filters_azimuth
    if job.injection.file:
        settings["injection.file"] = content_stamp(job.injection.file, "injection.file")
    return json.loads(json.dumps(settings, default=str))


def _for_obsid(settings: dict[str, Any], obsid: int) -> dict[str, Any]:
    """Only the masks that cover an observation count for it, so that a new mask outdates no other."""
    if _MASKS not in settings:
        return settings
    masks = (ChannelMask(**each) for each in settings[_MASKS])
    effects = sorted({json.dumps(mask.effect(), sort_keys=True) for mask in masks if mask.covers(obsid)})
    others = {key: value for key, value in settings.items() if key != _MASKS}
    return others | {_MASKS: [json.loads(each) for each in effects]} if effects else others


def _file_stamp(path: Path) -> str:
    try:
        return "a folder" if path.is_dir() else fingerprint(path)
    except OSError:
        return "absent"


def settings_of_version1(tables: dict[str, Any]) -> dict[str, Any]:
    """Return what `reduction_settings` would give for the whole tables that Level 2 of version 1 holds."""
    settings = {"science": tables["science"], "revision": 1}
    for name in REDUCTION_TABLES:
        defaults = Job.model_fields[name].default.model_dump(mode="json")
        settings |= {
            f"{name}.{key}": value for key, value in tables.get(name, {}).items() if value != defaults.get(key)
        }
    return {key: value for key, value in settings.items() if key not in _OF_PRIORS}


@dataclass(frozen=True)
class Recipe:
    """Everything that one observation's Level 2 depends on: the settings, raw data, priors and selection."""

    settings: dict[str, Any]  # as `reduction_settings` gives them
    content: list[str]  # the fingerprints of the raw file and of its calibration; empty in version 1
    priors: str
    feeds: list[int]
    scans: list[int]
    excluded_sidebands: dict[str, list[int]]  # by feed

    @classmethod
    def of(cls, work: Work, settings: dict[str, Any], priors: str, database: Path | None) -> "Recipe":
        """Return the recipe for `work`.

        `settings` come from `reduction_settings`, `priors` from `priors_stamp`, and `database` is the job's
        `calibration.database`.
        """
        content = [work.fingerprint or digest(work.identity)]
        if database and database.is_dir():
            content.append(_file_stamp(database / f"{work.observation.obsid:07d}.h5"))
        excluded = {str(feed): sidebands for feed, sidebands in work.excluded_sidebands.items()}
        return cls(
            _for_obsid(settings, work.observation.obsid),
            content,
            priors,
            work.feeds,
            [scan.number for scan in work.scans],
            excluded,
        )

    @property
    def input_stamp(self) -> str:
        """A digest of what a condensed unit depends on: all but the priors and the selected feeds and scans."""
        return digest([self.settings, self.content, self.excluded_sidebands])

    @property
    def stamp(self) -> str:
        """A digest of the whole recipe, which ends the names of its Level-2 files."""
        return digest(vars(self))

    def other_settings(self, wanted: "Recipe") -> list[str]:
        """Return the keys that this recipe and `wanted` set differently.

        A key that names a file counts only by whether it is set; `shortfalls` compares the content.
        """

        def value(settings: dict[str, Any], key: str) -> Any:
            return key in settings if key in _FILES else settings.get(key)

        keys = sorted((self.settings | wanted.settings).keys() - {"revision"})
        beam, other = (each.settings.get(_BEAM, InstrumentSettings().beam_arcmin) for each in (self, wanted))
        if abs(beam / other - 1) < _LIKE_BEAM and "injection.file" not in wanted.settings:
            keys = [key for key in keys if key != _BEAM]
        if self.settings["revision"] == 1 and not wanted.settings.get(_AZIMUTH):  # it was made without that filter
            keys = [key for key in keys if key != _AZIMUTH]
        return [key for key in keys if value(self.settings, key) != value(wanted.settings, key)]

    def shortfalls(self, wanted: "Recipe", mixes_feeds: bool) -> list[str]:
        """Say in what ways Level 2 of this recipe falls short of `wanted`, which has the same settings.

        A recipe with more scans has none, since they only sharpen self-calibration. Nor has one with more feeds, unless
        a filter `mixes_feeds`.
        """
        if self.settings["revision"] != wanted.settings["revision"]:
            found = ["was made by an earlier release of hpcsep"]
        else:
            files = [self.settings.get(key) == wanted.settings.get(key) for key in _FILES]
            found = ["was made from files that have since changed"] * (self.content != wanted.content or not all(files))
        found += ["was made under other priors"] * (self.priors != wanted.priors)
        if not (set(self.feeds) >= set(wanted.feeds) and set(self.scans) >= set(wanted.scans)):
            found.append("lacks some of the selected feeds or scans")
        elif mixes_feeds and self.feeds != wanted.feeds:
            found.append("was filtered together with feeds that are now left out")
        feeds = [str(feed) for feed in wanted.feeds]
        if any(self.excluded_sidebands.get(feed) != wanted.excluded_sidebands.get(feed) for feed in feeds):
            found.append("was fitted with other sidebands excluded")
        return found
