"""Beyond the paper: gain that is not flat in frequency, and Tsys spikes that wander."""

from typing import Any

import numpy as np

from hpcsep.report.figures import GREY, INK, RED, figure
from hpcsep.separation.api import separate
from hpcsep.simulation.receiver import channel_ghz, shaped_drifts
from hpcsep.studies.paper.bench import Bench, response
from hpcsep.studies.paper.top_hats import SAMPLE_RATE, TopHats
from hpcsep.studies.table import Findings, Row

_RECEIVERS: dict[str, tuple[str, dict[str, Any]]] = {
    "flat": ("Flat gain", {}),
    "tenth": ("4 shapes, 10% more power", {"shaped_gain_share": 0.1}),
    "half": ("4 shapes, 50% more power", {"shaped_gain_share": 0.5}),
    "dozens": ("40 shapes, 10% more power", {"shaped_gain_share": 0.1, "gain_shapes": 40}),
    "spikes": ("Spikes wander by 0.2 MHz", {"spike_drift_mhz": 0.2}),
}
_METHODS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "paper": ("the paper's method", INK, {}),
    "flat": ("shared flat gain", GREY, {"gain_scope": "auto", "self_calibrate": True}),
    "modes": ("gain modes", RED, {"gain_scope": "auto", "self_calibrate": True, "gain_modes": "fit"}),
}
_BLOCK_SAMPLES = 50


def trials(bench: Bench) -> int:
    """Return the number of feeds that are simulated, one in each trial."""
    return bench.size(19, 2)


def measure(bench: Bench, trial: int) -> np.ndarray:
    """Fit one feed's top-hats with each method, under each kind of gain drift.

    The result is (receiver, method, 2): the rms error in K of the continuum's one-second means, and the share of the
    signal that is recovered.
    """
    tsys_k, ghz = bench.tsys_k(trial + 1), channel_ghz(bench.channels)
    hats, found = TopHats.draw(1100 + trial, tsys_k), np.zeros((len(_RECEIVERS), len(_METHODS), 2))
    for row, (_, values) in enumerate(_RECEIVERS.values()):
        settings = bench.settings(seed=trial, **values)
        spectra, series = shaped_drifts(settings, 0, trial + 1, tsys_k, hats.data.shape[-1], SAMPLE_RATE)
        data = hats.data + np.moveaxis(spectra, 0, -1).astype(np.float32) @ series.astype(np.float32)
        for column, (_, _, options) in enumerate(_METHODS.values()):
            continuum_k = separate(data, tsys_k, ghz, SAMPLE_RATE, "fit", **options).continuum
            means_k = (continuum_k - hats.continuum_k).reshape(4, -1, _BLOCK_SAMPLES).mean(axis=2)
            found[row, column] = np.sqrt(means_k.var(axis=1).mean()), response(continuum_k, hats.continuum_k).mean()
    return found


def conclude(bench: Bench, results: list[np.ndarray]) -> Findings:
    """Draw and tabulate each method's error for each kind of gain drift."""
    errors_k, amplitudes = np.moveaxis(np.array(results), -1, 0)
    labels = [label for label, _ in _RECEIVERS.values()]
    with figure(bench.directory / "11-shaped-gain.png", 1, 1, (7, 4)) as (axes,):
        for column, (label, colour, _) in enumerate(_METHODS.values()):
            axes.plot(1e3 * errors_k[..., column].mean(axis=0), labels, "o", color=colour, label=label)
        axes.set(xlabel="Continuum error in 1 s [mK]", xscale="log", title="Gain that is not flat")
        axes.invert_yaxis()
        axes.legend()
    rows = []
    for row, (name, label) in enumerate(zip(_RECEIVERS, labels, strict=True)):
        for column, (method, (words, _, _)) in enumerate(_METHODS.items()):
            rows.append(Row.mean(f"{name}_{method}", f"{label}: error, {words}", "", errors_k[:, row, column], "mK"))
        rows.append(Row.mean(f"{name}_amplitude", f"{label}: amplitude, gain modes", "", amplitudes[:, row, -1], "%"))
    setup = (
        f"Table 1's simulation on all four sidebands of {len(results)} feeds, with the simulator's shaped drifts added "
        "to its flat gain. Priors and modes are fitted to each 60 s alone, and errors are of one-second means."
    )
    return Findings("Beyond: shaped gain", setup, rows, ["11-shaped-gain.png"])
