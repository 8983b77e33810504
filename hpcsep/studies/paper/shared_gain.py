"""Beyond the paper: a gain that the sidebands share, in whatever part the data show."""

import numpy as np

from hpcsep.report.figures import GREY, INK, RED, figure
from hpcsep.separation.api import separate
from hpcsep.separation.priors import GainScope
from hpcsep.simulation.receiver import channel_ghz
from hpcsep.studies.paper.bench import Bench
from hpcsep.studies.paper.top_hats import SAMPLE_RATE, TopHats
from hpcsep.studies.table import Findings, Row

_OWN_SHARES = (0.0, 0.1, 0.5, 1.0)
_SCOPES: dict[GainScope, tuple[str, str]] = {
    "band": ("band: the paper's", INK),
    "feed": ("feed: one gain", GREY),
    "auto": ("auto: the default", RED),
}
_BLOCK_SAMPLES = 50


def trials(bench: Bench) -> int:
    """Return the number of feeds that are simulated, one in each trial."""
    return bench.size(19, 2)


def measure(bench: Bench, trial: int) -> np.ndarray:
    """Return the rms error in K of the continuum's one-second means, over one feed's four sidebands.

    The result is (share of the gain that is each sideband's own, `gain_scope`).
    """
    tsys_k, ghz = bench.tsys_k(trial + 1), channel_ghz(bench.channels)
    errors_k = np.zeros((len(_OWN_SHARES), len(_SCOPES)))
    for row, share in enumerate(_OWN_SHARES):
        hats = TopHats.draw(800 + trial, tsys_k, own_share=share)
        for column, scope in enumerate(_SCOPES):
            error_k = (
                separate(hats.data, tsys_k, ghz, SAMPLE_RATE, "fit", gain_scope=scope).continuum - hats.continuum_k
            )
            errors_k[row, column] = np.sqrt(error_k.reshape(4, -1, _BLOCK_SAMPLES).mean(axis=2).var(axis=1).mean())
    return errors_k


def conclude(bench: Bench, results: list[np.ndarray]) -> Findings:
    """Draw and tabulate the error with a shared gain, against that of the paper's method."""
    errors_k = np.array(results)
    with figure(bench.directory / "8-shared-gain.png", 1, 1, (6, 4)) as (axes,):
        for column, (label, colour) in enumerate(_SCOPES.values()):
            axes.plot(_OWN_SHARES, 1e3 * errors_k[..., column].mean(axis=0), "o-", color=colour, label=label)
        axes.set(xlabel="Share of the gain's power that is each sideband's own", ylabel="Continuum error in 1 s [mK]")
        axes.set(yscale="log", title="Sharing the gain between sidebands")
        axes.legend(title="gain_scope")
    rows = [Row.mean("band_error", "Continuum error in 1 s, the paper's method", "", errors_k[:, 0, 0], "mK")]
    for share, (band, feed, auto) in zip(_OWN_SHARES, errors_k.transpose(1, 2, 0), strict=True):
        for name, errors in (("auto", auto), ("feed", feed)):
            quantity = f"{share:.0%} of the gain not shared: error of `{name}` over the paper's"
            rows.append(Row.ratio(f"{name}_{share:g}", quantity, "", errors, band))
    setup = (
        f"Table 1's simulation on all four sidebands of {len(results)} feeds, with priors fitted to each 60 s alone."
    )
    return Findings("Beyond: shared gain", setup, rows, ["8-shared-gain.png"])
