"""Beyond the paper: undoing the loss of signal that a wrong Tsys causes."""

from functools import lru_cache
from itertools import product

import numpy as np

from hpcsep.report.figures import GREY, INK, RED, figure
from hpcsep.separation.api import separate
from hpcsep.simulation.receiver import channel_ghz
from hpcsep.studies.paper import top_hats
from hpcsep.studies.paper.bench import Bench, response
from hpcsep.studies.paper.table_one import amplitudes_with_wrong_tsys
from hpcsep.studies.paper.top_hats import SAMPLE_RATE, TRUE_PRIOR, TopHats
from hpcsep.studies.table import Findings, Row

_PAPERS_AMPLITUDE = 0.88
_HEIGHTS_K = (top_hats.HEIGHT_K, 0.6, 2.0)


@lru_cache(maxsize=1)
def _weak_sideband(bench: Bench) -> tuple[int, int]:
    """The feed and sideband that lose about as much as the paper's."""
    row, sideband = divmod(int(np.abs(amplitudes_with_wrong_tsys(bench) - _PAPERS_AMPLITUDE).argmin()), 4)
    return row + 1, sideband


def trials(bench: Bench) -> int:
    """Return the number of simulations."""
    return bench.size(40, 3)


def measure(bench: Bench, trial: int) -> np.ndarray:
    """Fit top-hats of several heights in the sideband that loses about as much signal as the paper's.

    The result is (height, Tsys wrong or right, self-calibration off or on, amplitude or rms error in K).
    """
    feed, sideband = _weak_sideband(bench)
    tsys_k, ghz = bench.tsys_k(feed), channel_ghz(bench.channels)
    beliefs, found = (top_hats.believed_tsys(900 + trial, tsys_k, ghz), tsys_k), np.zeros((len(_HEIGHTS_K), 2, 2, 2))
    for row, height_k in enumerate(_HEIGHTS_K):
        hats = TopHats.draw(900 + trial, tsys_k, height_k)
        for right, on in product((0, 1), repeat=2):
            fit = separate(hats.data, beliefs[right], ghz, SAMPLE_RATE, TRUE_PRIOR, self_calibrate=bool(on))
            continuum_k = fit.continuum[sideband]
            found[row, right, on] = response(continuum_k, hats.continuum_k), np.std(continuum_k - hats.continuum_k)
    return found


def conclude(bench: Bench, results: list[np.ndarray]) -> Findings:
    """Draw and tabulate the amplitude that self-calibration restores, and the bias and noise that it adds."""
    amplitude, error_k = np.moveaxis(np.array(results), -1, 0)
    with figure(bench.directory / "9-self-calibration.png", 1, 1, (6, 4)) as (axes,):
        axes.axhline(100, color=GREY, linewidth=0.8)
        for on, (label, colour) in enumerate((("The paper's method", INK), ("Self-calibrated", RED))):
            percent = 100 * amplitude[:, :, 0, on]
            errors = percent.std(axis=0, ddof=1) / len(percent) ** 0.5
            axes.errorbar(_HEIGHTS_K, percent.mean(axis=0), errors, fmt="o-", color=colour, label=label)
        axes.set(xlabel="Height of the top-hats [K]", ylabel="Recovered amplitude [%]", title="With an incorrect Tsys")
        axes.legend()
    rows = [Row.mean("off", "Incorrect Tsys, the paper's method: amplitude", "88%", amplitude[:, -1, 0, 0], "%")]
    for row, height_k in enumerate(_HEIGHTS_K):
        quantity = f"Incorrect Tsys, self-calibrated, {height_k:g} K: amplitude"
        rows.append(Row.mean(f"on_{height_k:g}", quantity, "", amplitude[:, row, 0, 1], "%"))
    off, on = np.moveaxis(amplitude[:, :, 1].mean(axis=1), -1, 0)
    rows.append(Row.mean("bias", "Correct Tsys: amplitude added by self-calibration", "", on - off, "%"))
    off, on = np.moveaxis(error_k[:, :, 1].mean(axis=1), -1, 0)
    rows.append(Row.ratio("noise", "Correct Tsys: noise added by self-calibration", "", on - off, off, "%"))
    feed, sideband = _weak_sideband(bench)
    z = top_hats.gain_information(bench.tsys_k(feed)[sideband], channel_ghz(bench.channels)[sideband])
    setup = (
        f"{len(results)} of Table 1's simulations with the correct prior, on the sideband that loses nearest to 12% "
        f"(feed {feed}, sideband {sideband}, z = {z:.1f}). Each leak is fitted on 60 s of the feed's four sidebands."
    )
    return Findings("Beyond: self-calibration", setup, rows, ["9-self-calibration.png"])
