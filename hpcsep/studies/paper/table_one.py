"""2. The paper's Table 1: three priors, with a correct and an incorrect Tsys."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from hpcsep.instruments.comap.telescope import SKY_FEEDS
from hpcsep.report.figures import INK, ORANGE, TEAL, figure
from hpcsep.separation.api import separate
from hpcsep.simulation.receiver import channel_ghz
from hpcsep.studies.paper import top_hats
from hpcsep.studies.paper.bench import Bench, correlation, response
from hpcsep.studies.paper.top_hats import SAMPLE_RATE, TRUE_PRIOR, TopHats
from hpcsep.studies.table import Findings, Row

FEED, SIDEBAND = 13, 1
_PRIORS = {"no": None, "correct": TRUE_PRIOR, "strict": TRUE_PRIOR.scaled(0.1)}
# By Tsys and statistic: its name, its unit and the paper's value for each prior.
_PAPER = {
    ("correct", "amplitude"): ("amplitude", "%", ("100%", "100%", "100%")),
    ("correct", "leak"): ("Corr(gain, true continuum)", "%", ("~0%", "~0%", "~0%")),
    ("correct", "correlation"): ("Corr(gain, continuum − truth)", "%", ("−30%", "0.6%", "30%")),
    ("correct", "error"): ("Std(continuum − truth)", "mK", ("58 mK", "45 mK", "94 mK")),
    ("incorrect", "amplitude"): ("amplitude", "%", ("88%", "88%", "92%")),
    ("incorrect", "leak"): ("Corr(gain, true continuum)", "%", ("4%", "5%", "5%")),
}


@dataclass(frozen=True)
class TableOneTrial:
    """The statistics of one simulation, and its time series with the correct Tsys and prior."""

    statistics: dict[tuple[str, str, str], float]  # by Tsys, statistic and prior
    series: np.ndarray  # true and fitted continuum, true and fitted gain


def trials(bench: Bench) -> int:
    """Return the number of simulations."""
    return bench.size(100, 8)


def measure(bench: Bench, trial: int) -> TableOneTrial:
    """Simulate top-hats in one sideband, and fit them with each prior, under a correct and an incorrect Tsys."""
    tsys_k, ghz = bench.tsys_k(FEED)[[SIDEBAND]], channel_ghz(bench.channels)[[SIDEBAND]]
    hats = TopHats.draw(trial, tsys_k)
    statistics: dict[tuple[str, str, str], float] = {}
    beliefs = {"correct": tsys_k, "incorrect": top_hats.believed_tsys(trial, tsys_k, ghz)}
    for tsys, prior in product(beliefs, _PRIORS):
        fit = separate(hats.data[0], beliefs[tsys][0], ghz[0], SAMPLE_RATE, _PRIORS[prior])
        error_k = fit.continuum - hats.continuum_k
        statistics |= {
            (tsys, "amplitude", prior): float(response(fit.continuum, hats.continuum_k)),
            (tsys, "leak", prior): correlation(fit.gain, hats.continuum_k),
            (tsys, "correlation", prior): correlation(fit.gain, error_k),
            (tsys, "error", prior): float(error_k.std()),
        }
        if tsys == prior == "correct":
            series = np.array([hats.continuum_k, fit.continuum, hats.gain[0], fit.gain])
    return TableOneTrial(statistics, series)


def conclude(bench: Bench, results: list[TableOneTrial]) -> Findings:
    """Tabulate the mean of each statistic beside the paper's value, and draw the fits."""
    rows = []
    for (tsys, statistic), (name, unit, values) in _PAPER.items():
        for prior, paper in zip(_PRIORS, values, strict=True):
            samples = [trial.statistics[tsys, statistic, prior] for trial in results]
            quantity = f"{tsys.capitalize()} Tsys, {prior} prior: {name}"
            rows.append(Row.mean(f"{tsys}_tsys_{prior}_prior_{statistic}", quantity, paper, samples, unit))
    everywhere = amplitudes_with_wrong_tsys(bench)
    rows.append(Row.mean("all_sidebands", "Incorrect Tsys, no prior: amplitude, all sidebands", "88%", everywhere, "%"))
    _draw(bench, np.array([trial.series for trial in results]))
    z = top_hats.gain_information(bench.tsys_k(FEED)[SIDEBAND], channel_ghz(bench.channels)[SIDEBAND])
    setup = (
        f"{len(results)} simulations of {bench.channels} channels × {top_hats.N_SAMPLES} samples on feed {FEED}, "
        f"sideband {SIDEBAND} (z = {z:.0f}); σ = {top_hats.NATIVE_SIGMA}; five top-hats of {top_hats.HEIGHT_K} K and "
        "2 s. The strict prior has a tenth of the knee. Incorrect Tsys: spikes 2 MHz off, 1% noise and a 2% ripple. "
        f"The last row is in closed form; its 76 sidebands run from {everywhere.min():.0%} to {everywhere.max():.0%}, "
        f"with a median of {np.median(everywhere):.0%}."
    )
    return Findings("2. Table 1", setup, rows, ["2-top-hats.png"])


def amplitudes_with_wrong_tsys(bench: Bench) -> np.ndarray:
    """Return the share (feed, sideband) of a continuum that is recovered with a wrong Tsys and no prior.

    Each is the mean over a few draws of the error.
    """
    ghz, amplitudes = channel_ghz(bench.channels), np.zeros((len(SKY_FEEDS), 4, 8))
    for row, feed in enumerate(SKY_FEEDS):
        tsys_k = bench.tsys_k(feed)
        for draw in range(amplitudes.shape[2]):
            believed_k = top_hats.believed_tsys(draw, tsys_k, ghz)
            amplitudes[row, :, draw] = list(map(top_hats.expected_amplitude, tsys_k, believed_k, ghz))
    return amplitudes.mean(axis=2)


def _draw(bench: Bench, series: np.ndarray) -> None:
    seconds = np.arange(top_hats.N_SAMPLES) / SAMPLE_RATE
    with figure(bench.directory / "2-top-hats.png", 2, 1, (8, 5.5)) as panels:
        for axes, truth, label in zip(panels, (0, 2), ("Continuum [K]", "Gain"), strict=True):
            axes.plot(seconds, series[0, truth + 1], color=TEAL, linewidth=0.6, label="One fit")
            axes.plot(seconds, series[0, truth], color=INK, linewidth=0.4 if truth else 1.8, label="Its truth")
            axes.plot(seconds, series[:, truth + 1].mean(axis=0), color=ORANGE, label=f"Mean of {len(series)} fits")
            axes.set(ylabel=label, xlim=(0, seconds[-1]))
        panels[0].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
        panels[1].set_xlabel("Time [s]")
