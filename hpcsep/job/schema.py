"""The job as a whole."""

from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, ValidationError, model_validator

from hpcsep.errors import JobError
from hpcsep.job.fields import Choice, Section
from hpcsep.job.map_settings import Cuts, DestriperSettings, Map
from hpcsep.job.reduce_settings import (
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
from hpcsep.job.variables import NamedSplit, columns_of, unknown_name
from hpcsep.model.statistics import STATISTICS


class Job(Section):
    science: Choice[Literal["galactic", "lim"]] = Field("galactic", description="picks the other defaults")
    input: Input
    output: Output
    instrument: InstrumentSettings = InstrumentSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    flagging: Flagging = Flagging()
    separation: SeparationSettings = SeparationSettings()
    bands: Bands = Bands()
    pca: Pca = Pca()
    injection: Injection = Injection()
    level2: Level2 = Level2()
    cuts: Cuts = Cuts()
    map: Map = Map()
    destriper: DestriperSettings = DestriperSettings()
    transfer: Transfer = Transfer()
    spectrum: Spectrum = Spectrum()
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
        return job

    @model_validator(mode="after")
    def _atmosphere_prior_is_for_lim(self) -> "Job":
        if self.separation.atmosphere_prior and not self.goal.is_spectral:
            raise ValueError('separation.atmosphere_prior is a prior on the continuum, so it needs science = "lim"')
        return self

    @model_validator(mode="after")
    def _columns_exist(self) -> "Job":
        """Those of the user's own table are checked when it is read."""
        named = {"map.splits": columns_of(self.map.splits), "cuts.min": self.cuts.min, "cuts.max": self.cuts.max}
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
        return self.instrument.fwhm_arcmin((self.bands.start_ghz + self.bands.stop_ghz) / 2)

    def with_defaults(self, defaults: dict[str, dict[str, Any]]) -> "Job":
        """A copy in which these values, by table and key, fill the keys that the job leaves out."""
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
        return self.model_copy(update=tables)

    @property
    def path(self) -> Path:
        """The file that the job was read from."""
        return self._path

    @property
    def overrides(self) -> tuple[str, ...]:
        """The `--set` values that were applied to the file."""
        return self._overrides

    def resolved(self) -> dict[str, Any]:
        """Every setting, defaults included, as plain JSON values."""
        return self.model_dump(mode="json")
