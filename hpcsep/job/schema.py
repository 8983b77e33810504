"""The job as a whole."""

from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import Field, PrivateAttr, ValidationError, model_validator
from pydantic.functional_validators import ModelWrapValidatorHandler

from hpcsep.errors import JobError
from hpcsep.job.fields import Choice, Section
from hpcsep.job.lines import Lines
from hpcsep.job.map_settings import Cuts, DestriperSettings, Map
from hpcsep.job.photometry import Photometry
from hpcsep.job.reduce_settings import (
    MAX_BANDS,
    Bands,
    CalibrationSettings,
    Flagging,
    InstrumentSettings,
    Level2,
    SeparationSettings,
)
from hpcsep.job.science import GOALS, Goal
from hpcsep.job.selection import Input, Output
from hpcsep.job.signal import Injection, Pca, Spectrum, Transfer
from hpcsep.job.slurm import Slurm
from hpcsep.job.systematics import Azimuth, CubePca, Nulls
from hpcsep.job.variables import NamedSplit, columns_of, unknown_name, variables_of
from hpcsep.model.statistics import STATISTICS


class Job(Section):
    """All the settings of a job, with an attribute for each table of the job file.

    `load_job` makes one. It cannot be changed afterwards. docs/job-file.md lists the keys.
    """

    science: Choice[Literal["galactic", "lim", "lines"]] = Field(
        "galactic",
        description="What to make: continuum maps (`galactic`), a cube for line-intensity mapping (`lim`), or cubes "
        "of spectral `lines`. It sets other defaults to suit.",
    )
    input: Input
    output: Output
    instrument: InstrumentSettings = InstrumentSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    flagging: Flagging = Flagging()
    separation: SeparationSettings = SeparationSettings()
    bands: Bands = Bands()
    lines: Lines = Lines()
    azimuth: Azimuth = Azimuth()
    pca: Pca = Pca()
    injection: Injection = Injection()
    level2: Level2 = Level2()
    cuts: Cuts = Cuts()
    map: Map = Map()
    destriper: DestriperSettings = DestriperSettings()
    photometry: Photometry = Photometry()
    cube_pca: CubePca = CubePca()
    transfer: Transfer = Transfer()
    spectrum: Spectrum = Spectrum()
    nulls: Nulls = Nulls()
    slurm: Slurm = Slurm()

    _path: Path = PrivateAttr(Path("job.toml"))
    _overrides: tuple[str, ...] = PrivateAttr(())

    @model_validator(mode="wrap")
    @classmethod
    def _fill_defaults(cls, tables: Any, validate: ModelWrapValidatorHandler["Job"]) -> "Job":
        if not isinstance(tables, dict):
            return validate(tables)
        filled: dict[str, Any] = {"input": {}, "output": {}} | tables
        goal = GOALS.get(str(tables.get("science", "")).strip().lower(), GOALS["galactic"])
        for name, defaults in goal.defaults.items():
            given = filled.get(name, {})
            filled[name] = {**defaults, **given} if isinstance(given, dict) else given
        job = validate(filled)
        for name, defaults in goal.defaults.items():  # the science's defaults do not count as stated
            if isinstance(given := tables.get(name, {}), dict):
                getattr(job, name).model_fields_set.difference_update(defaults.keys() - given.keys())
        return job._with_line_bands()

    def _with_line_bands(self) -> "Job":
        """Make the bands the planes of [lines], if the job maps lines. Raise ValueError if the tables conflict."""
        if not self.goal.has_lines:
            if self.lines.rest_ghz:
                raise ValueError('[lines] needs science = "lines". The line of a LIM cube is spectrum.rest_ghz')
            return self
        if not self.lines.rest_ghz:
            raise ValueError('science = "lines" needs lines.rest_ghz, such as [28.274872, 29.700365]')
        if stated := self.bands.model_dump(exclude_defaults=True, exclude={"frame"}):
            raise ValueError(f"bands.{min(stated)} does not apply to lines, whose planes [lines] sets. Remove it")
        if self.pca.enabled or self.map.spectral_index:
            key = "pca.enabled" if self.pca.enabled else "map.spectral_index"
            raise ValueError(f"{key} does not apply to lines. Remove it")
        self.__dict__["bands"] = self.bands.about(self.lines)
        if self.bands.count > MAX_BANDS:
            raise ValueError(
                f"[lines] makes {self.bands.count} planes of {self.lines.channel_kms:.3g} km/s in all, over "
                f"{MAX_BANDS}. Narrow lines.velocity_kms or raise lines.channel_kms"
            )
        return self

    @model_validator(mode="after")
    def _atmosphere_prior_is_for_lim(self) -> "Job":
        if self.separation.atmosphere_prior and not self.goal.is_spectral:
            raise ValueError('separation.atmosphere_prior is a prior on the continuum, so it needs science = "lim"')
        return self

    @model_validator(mode="after")
    def _columns_exist(self) -> "Job":
        """Refuse unknown columns of the statistics. Those of the user's own table are checked when it is read."""
        named = {"map.splits": columns_of(self.map.splits), "cuts.min": self.cuts.min, "cuts.max": self.cuts.max}
        named["nulls.variables"] = columns_of(self.nulls.variables)
        for key, columns in named.items():
            if not self.cuts.table and (unknown := set(columns).difference(STATISTICS)):
                raise ValueError(f"{key}: {unknown_name(min(unknown), get_args(NamedSplit))}".removesuffix("."))
        return self

    @property
    def goal(self) -> Goal:
        """What the job's `science` means."""
        return GOALS[self.science]

    @property
    def beam_arcmin(self) -> float:
        """The beam's FWHM at the middle of the bands, for where one width will do."""
        return self.instrument.fwhm_arcmin(sum(self.bands.range_ghz) / 2)

    @property
    def filters_azimuth(self) -> bool:
        """Whether the azimuth filter runs: as `azimuth.enabled` says, or else as the science does by default."""
        return self.goal.filters_azimuth if self.azimuth.enabled is None else self.azimuth.enabled

    @property
    def splits_by_feed(self) -> list[str]:
        """The splits by saddlebag whose parts are also mapped feed by feed, because the cube PCA works on feeds."""
        wanted = self.science == "lim" and self.cube_pca.enabled
        return [split for split in self.map.splits if wanted and "saddlebag" in variables_of(split)]

    def with_defaults(self, defaults: dict[str, dict[str, Any]]) -> "Job":
        """Return a copy in which these values, by table and key, fill the keys that the job leaves out."""
        tables = {}
        for name, values in defaults.items():
            table = getattr(self, name)
            filled = vars(table) | {key: value for key, value in values.items() if key not in table.model_fields_set}
            try:
                type(table).model_validate(filled)
            except ValidationError as error:
                taken = ", ".join(f"{key} = {filled[key]:g}" for key in values if key not in table.model_fields_set)
                fault = error.errors()[0]["msg"].removeprefix("Value error, ")
                raise JobError(f"{self.path}: [{name}] {fault}. The data gave {taken}; state others.") from None
            tables[name] = table.model_copy(update={key: filled[key] for key in values})
        try:
            return self.model_copy(update=tables)._with_line_bands()
        except ValueError as error:
            raise JobError(f"{self.path}: {error}.") from None

    @property
    def path(self) -> Path:
        """The file that the job was read from."""
        return self._path

    @property
    def overrides(self) -> tuple[str, ...]:
        """The `--set` values that were applied to the file."""
        return self._overrides

    def resolved(self) -> dict[str, Any]:
        """Return every setting, defaults included, as plain JSON values."""
        return self.model_dump(mode="json")
