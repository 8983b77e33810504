"""The job as a whole."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PrivateAttr, model_validator

from hpcsep.job.fields import Choice, Section
from hpcsep.job.map_settings import Cuts, DestriperSettings, Map
from hpcsep.job.reduce_settings import Bands, CalibrationSettings, Flagging, InstrumentSettings, SeparationSettings
from hpcsep.job.selection import Input, Output
from hpcsep.job.signal import Injection, Pca, Spectrum, Transfer
from hpcsep.job.slurm import Slurm

_LIM_DEFAULTS: dict[str, dict[str, Any]] = {
    "calibration": {"normalisation": "highpass"},
    "bands": {"width_ghz": 0.03125},
    "pca": {"enabled": True},
}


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
    cuts: Cuts = Cuts()
    map: Map = Map()
    destriper: DestriperSettings = DestriperSettings()
    transfer: Transfer = Transfer()
    spectrum: Spectrum = Spectrum()
    slurm: Slurm = Slurm()

    _path: Path = PrivateAttr(Path("job.toml"))
    _overrides: tuple[str, ...] = PrivateAttr(())

    @model_validator(mode="before")
    @classmethod
    def _fill_defaults(cls, tables: dict[str, Any]) -> dict[str, Any]:
        filled: dict[str, Any] = {"input": {}, "output": {}} | tables
        if str(tables.get("science", "")).strip().lower() == "lim":
            for name, defaults in _LIM_DEFAULTS.items():
                given = filled.get(name, {})
                filled[name] = defaults | given if isinstance(given, dict) else given
        return filled

    @model_validator(mode="after")
    def _atmosphere_prior_is_for_lim(self) -> "Job":
        if self.separation.atmosphere_prior and self.science != "lim":
            raise ValueError('separation.atmosphere_prior is a prior on the continuum, so it needs science = "lim"')
        return self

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
