"""5. What three filters leave of a CMB-like sky in the LIM cube's mean over frequency."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsep.report.figures import colour_bar, draw_map, figure
from hpcsep.studies.paper.bench import PAPERS_METHOD, Bench, correlation, response
from hpcsep.studies.skymaps import ComparedMap
from hpcsep.studies.table import Findings, Row

_MODELS = {"linear": ("Linear", "41.5%"), "linear-masked": ("Masked linear", "9.7%"), "joint": ("Joint", "0.8%")}
_CMB_K = 0.02
_SKY: dict[str, Any] = {"science": "lim", "cmb_k": _CMB_K, "zenith_k": 0, "turbulence_k": 0}


@dataclass(frozen=True)
class CmbTrial:
    """One field's cubes, averaged over frequency, and the noise of one voxel."""

    maps: list[ComparedMap]  # by model
    voxel_noise_k: float


def trials(bench: Bench) -> int:
    """Return the number of fields."""
    return bench.size(4, 2)


def _sizes(bench: Bench) -> dict[str, object]:
    full = {"observations": 2, "scan_seconds": 150, "feeds": [1, 2, 5]}
    return bench.size(full, {"scan_seconds": 40, "throw_deg": 0.3})


def measure(bench: Bench, trial: int) -> CmbTrial:
    """Simulate a field with a CMB-like sky, and reduce and map it with each of the three models."""
    with bench.observed(seed=500 + trial, **_SKY, **_sizes(bench)) as field:
        cube = {"bands.width_ghz": bench.size(0.03125, 0.25), "destriper.noise_draws": 0, "pca.enabled": False}
        cube["azimuth.enabled"] = False
        cubes = [
            field.map(field.reduce(model, PAPERS_METHOD | cube | {"separation.model": model})) for model in _MODELS
        ]
    return CmbTrial(
        [cube.averaged() for cube in cubes], float(np.median(cubes[-1].weight[cubes[-1].weight > 0]) ** -0.5)
    )


def conclude(bench: Bench, results: list[CmbTrial]) -> Findings:
    """Draw the first field's maps, and tabulate their correlation with the CMB and the share of it that is left."""
    _draw(bench, results[0].maps)
    correlations, leaks = [], []
    for index, (model, (name, paper)) in enumerate(_MODELS.items()):
        pairs = [(each.kelvin[each.deep], each.truth_k[each.deep]) for each in (trial.maps[index] for trial in results)]
        samples = [correlation(*pair) for pair in pairs]
        correlations.append(Row.mean(f"{model}_correlation", f"{name}: correlation with the CMB", paper, samples, "%"))
        left = [response(*pair) for pair in pairs]
        leaks.append(Row.mean(f"{model}_leak", f"{name}: share of the CMB that is left", "", left, "%"))
    setup = (
        f"{len(results)} LIM fields through `reduce` and `map` with no PCA, averaged over frequency by weight. In "
        f"place of a season's depth there is no atmosphere, and the CMB is raised to {_CMB_K * 1e3:g} mK rms "
        f"against a voxel's noise of "
        f"{np.mean([trial.voxel_noise_k for trial in results]) * 1e3:.0f} mK. "
        "Correlations depend on that; shares do not."
    )
    return Findings("5. CMB left in the LIM map", setup, correlations + leaks, ["5-cmb.png"])


def _draw(bench: Bench, maps: list[ComparedMap]) -> None:
    with figure(bench.directory / "5-cmb.png", 1, 4, (15, 3.5)) as axes:
        panels = [(name, each, each.kelvin) for (name, _), each in zip(_MODELS.values(), maps, strict=True)]
        for panel, (name, each, kelvin) in zip(
            axes, [("The CMB put in", maps[0], maps[0].truth_k), *panels], strict=True
        ):
            highest = 2.5e3 * float(kelvin[each.deep].std())
            image = draw_map(panel, each.shown(1e3 * kelvin), each.pixel_arcmin, (-highest, highest), name)
            contours = {"colors": "k", "linewidths": 0.5, "extent": image.get_extent()}
            panel.contour(each.shown(each.truth_k), [-_CMB_K, 0, _CMB_K], **contours)
            colour_bar(image, panel, "mK")
