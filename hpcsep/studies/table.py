"""The one table: the paper's values beside ours."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hpcsep.io.atomic import write_json, write_text

KIND, VERSION = "hpcsep-paper", 1


@dataclass(frozen=True)
class Row:
    """One measured quantity with its standard error, beside the paper's value."""

    key: str  # for programs
    quantity: str
    paper: str  # empty where the paper gives no value
    value: float
    error: float  # one standard error
    unit: str

    @classmethod
    def mean(cls, key: str, quantity: str, paper: str, samples: ArrayLike, unit: str = "") -> "Row":
        """Make a row from the mean of independent `samples`. Give fractions for the unit %, and K for mK."""
        values = np.ravel(samples) * {"%": 100, "mK": 1000}.get(unit, 1)
        return cls(key, quantity, paper, float(values.mean()), float(values.std(ddof=1) / values.size**0.5), unit)

    @classmethod
    def ratio(cls, key: str, quantity: str, paper: str, above: ArrayLike, below: ArrayLike, unit: str = "") -> "Row":
        """The ratio of the means of paired measurements, without the bias of a mean of ratios."""
        top, bottom = np.ravel(above), np.ravel(below)
        ratio = top.mean() / bottom.mean()
        return cls.mean(key, quantity, paper, ratio + (top - ratio * bottom) / bottom.mean(), unit)

    @classmethod
    def root(cls, key: str, quantity: str, paper: str, squares: ArrayLike) -> "Row":
        """An rms in %, from estimates of its square that noise may have made negative."""
        square = cls.mean(key, quantity, paper, squares)
        value, upper = (100 * math.sqrt(max(square.value, 0) + margin) for margin in (0, square.error))
        return cls(key, quantity, paper, value, upper - value, "%")

    @property
    def ours(self) -> str:
        """The value and its error as text, to the precision that the error allows and at most four figures."""
        finest = max(self.error / 2.5, abs(self.value) / 2000, 1e-4)
        decimals = max(-math.floor(math.log10(finest)), 0) if math.isfinite(finest) else 0
        text = f"{self.value:z.{decimals}f} ± {max(self.error, 10.0**-decimals):.{decimals}f}".replace("-", "−")
        return text + {"": "", "%": "%"}.get(self.unit, f" {self.unit}")


@dataclass(frozen=True)
class Findings:
    """One experiment's title, a description of its set-up, its rows, and the file names of its figures."""

    title: str
    setup: str
    rows: list[Row]
    figures: list[str] = field(default_factory=list)


def table_lines(findings: list[Findings]) -> list[str]:
    """Return the lines of the table in Markdown. An experiment's set-up stands in the row of its title."""
    lines = ["| Quantity | Paper | hpcsep | Set-up |", "|---|---|---|---|"]
    for each in findings:
        lines.append(f"| **{each.title}** | | | {each.setup} |")
        lines += [f"| {row.quantity} | {row.paper} | {row.ours} | |" for row in each.rows]
    return lines


def write_results(directory: Path, preface: str, by_name: dict[str, Findings]) -> None:
    """Write the experiments' findings to results.md, with their figures, and to results.json."""
    findings, experiments = list(by_name.values()), [{"name": name} | asdict(each) for name, each in by_name.items()]
    pictures = [f"\n![{each.title}]({name})" for each in findings for name in each.figures]
    lines = ["# The paper's results, reproduced", "", preface, "", *table_lines(findings), *pictures, ""]
    write_text(directory / "results.md", "\n".join(lines))
    write_json(directory / "results.json", KIND, VERSION, {"preface": preface, "experiments": experiments})
