"""6. A faint Galactic field with the destriper alone, with the paper's method, and with the shared gain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsep.model.scan import ReducedScan
from hpcsep.numerics.airmass import airmass_at
from hpcsep.report.figures import BLUE, GREY, INK, RED, colour_bar, draw_map, figure
from hpcsep.simulation.truth import Truth
from hpcsep.studies.demo import FAINT_SKY
from hpcsep.studies.paper.bench import PAPERS_METHOD, Bench, first_scan
from hpcsep.studies.paper.noise import spectrum
from hpcsep.studies.skymaps import ComparedMap
from hpcsep.studies.table import Findings, Row

_METHODS: dict[str, tuple[str, str, dict[str, object]]] = {
    "none": ("Destriper alone", INK, {"separation.model": "none"}),
    "band": ("The paper's method", BLUE, PAPERS_METHOD),
    "auto": ("Shared gain", RED, {}),
}
_SCALES_ARCMIN = np.array([4.0, 5, 7, 10, 14, 20, 30, 45])
_PAPER = {5: "7", 30: "16"}
_HALF_WIDTH_ARCMIN = 28
_FEEDS = ([1, 2, 5], [3, 6, 8], [4, 7, 11], [9, 12, 15], [13, 16, 18], [14, 17, 19])


@dataclass(frozen=True)
class Outcome:
    """The errors of one method's map of one field."""

    picture: ComparedMap  # at 27 GHz
    power: np.ndarray  # (band, scale), of the map's error
    error_k: float
    spectrum: tuple[np.ndarray, np.ndarray]  # of one scan's mean over 8 GHz, sky and airmass apart


def trials(bench: Bench) -> int:
    """Return the number of fields, each of which is observed by other feeds."""
    return bench.size(len(_FEEDS), 2)


def measure(bench: Bench, trial: int) -> list[Outcome]:
    """Simulate one field, reduce and map it with each method, and compare the maps with the true sky."""
    sizes: dict[str, Any] = bench.size({"observations": 2, "scans": 2, "feeds": _FEEDS[trial]}, {"observations": 2})
    outcomes = []
    with bench.observed(seed=600 + trial, sky_seed=1, scan_seconds=bench.size(120, 60), **FAINT_SKY, **sizes) as field:
        for name, (_, _, changes) in _METHODS.items():
            job = field.reduce(name, changes | bench.size({}, {"destriper.noise_draws": 0}))
            found = field.map(job)
            bands = [found.plane(index).levelled() for index in range(len(found.kelvin))]
            power = np.array([band.error_power(_SCALES_ARCMIN, _HALF_WIDTH_ARCMIN) for band in bands])
            error_k = float(np.mean([band.rms_error_k for band in bands]))
            outcomes.append(Outcome(bands[0], power, error_k, _noise_spectrum(first_scan(job), field.simulated.truth)))
    return outcomes


def _noise_spectrum(scan: ReducedScan, truth: Truth) -> tuple[np.ndarray, np.ndarray]:
    stream_k = scan.data_k[0].mean(axis=0, dtype=float) - truth.sky_k(scan.ra_deg[0], scan.dec_deg[0], [26, 34])
    airmass_k = truth.settings.zenith_k * airmass_at(scan.el_deg[0])
    return spectrum(stream_k - airmass_k, scan.record.sample_rate_hz)


def conclude(bench: Bench, results: list[list[Outcome]]) -> Findings:
    """Draw the maps and the noise spectra, and tabulate each method's error and its fall in noise power."""
    power = np.array([[outcome.power for outcome in trial] for trial in results])  # (trial, method, band, scale)
    _draw_maps(bench, results[0])
    _draw_spectra(bench, results, power)
    rows = []
    for method, (key, (name, _, _)) in enumerate(_METHODS.items()):
        errors_k = [trial[method].error_k for trial in results]
        rows.append(Row.mean(f"{key}_error", f"{name}: map error in a 2 GHz band", "", errors_k, "mK"))
        for scale, paper in _PAPER.items() if method else ():
            alone, separated = power[:, [0, method], 0, _SCALES_ARCMIN.tolist().index(scale)].T
            quantity = f"{name}: fall in noise power at {scale}′, 27 GHz"
            rows.append(Row.ratio(f"{key}_{scale}", quantity, paper * (key == "band"), alone, separated))
    setup = (
        f"{len(results)} fields of 1° through `reduce` and `map`, with 2′ pixels and 1 s offsets. Each has "
        f"{bench.size('three other feeds and 8', 'one feed and 2')} minutes of Lissajous scans; the knee is 1 Hz."
    )
    return Findings("6. A faint Galactic field", setup, rows, ["6-galactic-maps.png", "6-galactic-noise.png"])


def _draw_maps(bench: Bench, outcomes: list[Outcome]) -> None:
    panels = {name: each.picture.kelvin for (name, _, _), each in zip(_METHODS.values(), outcomes, strict=True)}
    best = outcomes[-1].picture
    with figure(bench.directory / "6-galactic-maps.png", 1, 4, (14, 3.7)) as axes:
        for panel, (name, kelvin) in zip(axes, (panels | {"The simulated sky": best.truth_k}).items(), strict=True):
            image = draw_map(panel, best.shown(1e3 * kelvin), best.pixel_arcmin, (-35, 110), name, "magma")
        colour_bar(image, list(axes), "Brightness at 27 GHz [mK]")


def _draw_spectra(bench: Bench, results: list[list[Outcome]], power: np.ndarray) -> None:
    ratios = power[:, :1].mean(axis=0) / power.mean(axis=0)
    with figure(bench.directory / "6-galactic-noise.png", 1, 2, (11, 4)) as (left, right):
        for method, (name, colour, _) in enumerate(_METHODS.values()):
            mean = np.mean([trial[method].spectrum[1][0] for trial in results], axis=0)
            right.loglog(results[0][method].spectrum[0], mean, color=colour, label=name)
            if method:
                left.loglog(_SCALES_ARCMIN, ratios[method, 0], "o-", color=colour, label=f"{name}, 27 GHz")
                left.loglog(_SCALES_ARCMIN, ratios[method, 1:].T, color=colour, alpha=0.3)
        left.plot(list(_PAPER), [*map(float, _PAPER.values())], "*", color=INK, markersize=11, label="The paper")
        left.axvline(5, color=GREY, linestyle="--", linewidth=0.8)
        left.set(xlabel="Angular scale [′]", ylabel="Noise power of the destriper alone, over this")
        left.set_xticks(_SCALES_ARCMIN, [f"{scale:g}" for scale in _SCALES_ARCMIN])
        left.set_xticks([], minor=True)
        left.set_title("Fall in the maps' noise power (faint lines: the other bands)")
        right.set(
            xlabel="Frequency [Hz]",
            ylabel="|DFT|²/N [K²]",
            title="The mean over 8 GHz; turbulence stays at the lowest frequencies",
        )
        left.legend()
        right.legend()
