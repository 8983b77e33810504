"""How bad a scan is: its worst figure, as a multiple of that figure's usual limit."""

import math
from dataclasses import dataclass
from pathlib import Path

from hpcsep.instruments import usual_cuts
from hpcsep.model.records import ScanRecord

# What is high for Tsys and the weather depends on the telescope, so those limits come from its usual cuts.
LIMITS = {"data lost": 0.1, "Tsys": math.inf, "weather": math.inf, "fit": 2.0, "noise": 1.5}
_CUT_OF_FIGURE = {"Tsys": "max_tsys_k", "weather": "max_weather_k"}
_UNCONVERGED_SCORE = 3.0


def _limits(record: ScanRecord) -> dict[str, float]:
    cuts = usual_cuts(record.instrument)
    return LIMITS | {name: cuts[key] for name, key in _CUT_OF_FIGURE.items() if key in cuts}


@dataclass(frozen=True)
class ScanGrade:
    """Figures are those of the scan's worst feed, but the loss is of all feeds together."""

    record: ScanRecord
    figures: dict[str, float]
    score: float
    worst_in: str

    @classmethod
    def of(cls, record: ScanRecord) -> "ScanGrade":
        done = [unit for unit in record.units if unit.done]
        kept = sum(1 - sum(unit.lost_share.values()) for unit in done)
        figures = {
            "data lost": 1 - kept / max(len(record.units), 1),
            "Tsys": max((kelvin for unit in done for kelvin in unit.tsys_k), default=0.0),
            "weather": max((unit.weather_k for unit in done), default=0.0),
            "fit": max((unit.fit_chi2 for unit in done), default=0.0),
            "noise": max((ratio for unit in done for ratio in unit.noise_ratio), default=0.0),
        }
        scores = {name: figures[name] / limit for name, limit in _limits(record).items()}
        scores["convergence"] = _UNCONVERGED_SCORE * any(not unit.converged for unit in done)
        worst_in = max(scores, key=scores.__getitem__)
        return cls(record, figures, scores[worst_in], worst_in)

    @property
    def limits(self) -> dict[str, float]:
        return _limits(self.record)

    @property
    def file_name(self) -> str:
        return Path(self.record.level1).name

    @property
    def el_deg(self) -> float | None:
        return next((unit.el_deg for unit in self.record.units if unit.done), None)

    @property
    def n_failed(self) -> int:
        return sum(not unit.done for unit in self.record.units)
