"""Beyond the paper: a prior on the atmosphere, which lets LIM keep more of the CO's long line-of-sight modes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsep.report.figures import GREY, INK, RED, figure
from hpcsep.studies.paper.bench import Bench
from hpcsep.studies.skymaps import ComparedMap
from hpcsep.studies.table import Findings, Row

_CO_K = 0.01
_SOURCES_K = (0.01, 1.0)
_BAND_GHZ, _PLANE_GHZ, _SHORTEST_GHZ = 8.0, 0.03125, 2.0
_METHODS = (("Without the prior", INK), ("With the prior", RED))


@dataclass(frozen=True)
class AtmosphereTrial:
    """What one field's cubes keep of the CO and of the continuum. Axes of length 2 are the prior off and on."""

    cycles_per_ghz: np.ndarray
    injected: np.ndarray  # (mode,): power along the line of sight
    recovered: np.ndarray  # (2, mode)
    noise: np.ndarray  # (2, mode)
    let_through: np.ndarray  # (source, 2): the rms over planes of a continuum source's amplitude


def trials(bench: Bench) -> int:
    """Return the number of fields."""
    return bench.size(4, 2)


def _cubes(bench: Bench, trial: int, **sky: Any) -> list[ComparedMap]:
    """Map a sky without and with the prior. Skies of one trial share their noise, so differences hold only signal."""
    full = {"observations": 2, "scan_seconds": 200, "feeds": [trial + 1, trial + 8], "channels": 256}
    sizes: dict[str, Any] = bench.size(full, {"scan_seconds": 60, "throw_deg": 0.2, "channels": 32})
    cube = {"bands.width_ghz": bench.size(_PLANE_GHZ, 0.5), "destriper.noise_draws": 0}
    with bench.observed(seed=1000 + trial, science="lim", **sizes, **sky) as field:
        return [field.map(field.reduce(f"{on}", cube | {"separation.atmosphere_prior": on})) for on in (False, True)]


def _power(cube_k: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return the line-of-sight power of these pixels about each plane's mean, which no map measures."""
    spectra = cube_k[:, pixels] - cube_k[:, pixels].mean(axis=1, keepdims=True)
    return np.mean(np.abs(np.fft.fft(spectra, axis=0)) ** 2, axis=1)


def _let_through(lit: ComparedMap, blank: ComparedMap, pixels: np.ndarray) -> float:
    source, found = lit.truth_k[:, pixels], (lit.kelvin - blank.kelvin)[:, pixels]
    source = source - source.mean(axis=1, keepdims=True)
    return float(np.sqrt(np.mean((np.sum(found * source, axis=1) / np.sum(source**2, axis=1)) ** 2)))


def measure(bench: Bench, trial: int) -> AtmosphereTrial:
    """Map one field blank, with CO and with a continuum source, each without and with the prior."""
    blank, co = _cubes(bench, trial), _cubes(bench, trial, co_k=_CO_K)
    pixels = np.all([cube.weight > 0 for cube in blank + co], axis=(0, 1)) & blank[0].averaged().deep
    sources = [_cubes(bench, trial, sources={"peak_k": peak_k}) for peak_k in bench.size(_SOURCES_K, _SOURCES_K[:1])]
    n_planes = len(blank[0].kelvin)
    return AtmosphereTrial(
        np.abs(np.fft.fftfreq(n_planes, _BAND_GHZ / n_planes)),
        _power(co[0].truth_k, pixels),
        np.array([_power(lit.kelvin - dark.kelvin, pixels) for lit, dark in zip(co, blank, strict=True)]),
        np.array([_power(dark.kelvin, pixels) for dark in blank]),
        np.array([[_let_through(*pair, pixels) for pair in zip(lit, blank, strict=True)] for lit in sources]),
    )


def conclude(bench: Bench, results: list[AtmosphereTrial]) -> Findings:
    """Draw and tabulate the CO that is lost, the noise that is added and the continuum that is left."""
    long = results[0].cycles_per_ghz <= 1 / _SHORTEST_GHZ
    off, on = np.array([1 - each.recovered[:, long].sum(axis=1) / each.injected[long].sum() for each in results]).T
    noise_off, noise_on = np.sqrt([each.noise.sum(axis=1) for each in results]).T
    rows = [
        Row.mean("loss_off", "Loss of CO power at 2 GHz and longer, without the prior", "", off, "%"),
        Row.mean("loss_on", "Loss of CO power at 2 GHz and longer, with the prior", "", on, "%"),
        Row.ratio("loss_ratio", "Loss with the prior, over that without", "", on, off),
        Row.ratio("noise", "Noise added to the cube, in rms", "", noise_on - noise_off, noise_off, "%"),
    ]
    let_through = np.array([each.let_through for each in results])
    for index, peak_k in enumerate(_SOURCES_K[: let_through.shape[1]]):
        for prior, (name, _) in enumerate(_METHODS):
            quantity = f"A continuum source of {peak_k:g} K left in the cube, {name.lower()}"
            rows.append(Row.mean(f"source_{peak_k:g}_{prior}", quantity, "", let_through[:, index, prior], "%"))
    _draw(bench, results)
    setup = (
        f"{len(results)} LIM fields through `reduce` and `map`, each with and without a white CO cube or one point "
        f"source, under the same noise; {results[0].cycles_per_ghz.size} planes. Loss is 1 − recovered/injected power "
        "of the difference, with every other loss of the job in it. What is left of a source is the rms over planes."
    )
    return Findings("Beyond: a prior on the atmosphere", setup, rows, ["10-atmosphere.png"])


def _draw(bench: Bench, results: list[AtmosphereTrial]) -> None:
    cycles = results[0].cycles_per_ghz
    shown = np.flatnonzero(cycles[: cycles.size // 2] <= 2)
    injected, recovered, noise = (
        np.mean([getattr(each, name) for each in results], axis=0) for name in ("injected", "recovered", "noise")
    )
    with figure(bench.directory / "10-atmosphere.png", 1, 2, (11, 4)) as panels:
        for prior, (name, colour) in enumerate(_METHODS):
            panels[0].plot(cycles[shown], (recovered[prior] / injected)[shown], "o-", color=colour, label=name)
            panels[1].plot(cycles[shown], noise[prior, shown] / np.median(noise[0]), "o-", color=colour, label=name)
        for axes, title in zip(
            panels, ("CO power, recovered over injected", "Noise power over its median"), strict=True
        ):
            axes.axvline(1 / _SHORTEST_GHZ, color=GREY, linestyle="--", linewidth=0.8)
            axes.set(xlabel="Line-of-sight wavenumber [cycles per GHz]", title=title, ylim=(0, None))
        panels[0].legend()
