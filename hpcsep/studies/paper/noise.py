"""1. Noise spectra with the fitted prior, and the three templates."""

from dataclasses import dataclass

import numpy as np

from hpcsep.instruments.comap.telescope import SKY_FEEDS
from hpcsep.report.figures import BLUE, INK, ORANGE, RED, TEAL, figure
from hpcsep.separation.api import separate
from hpcsep.separation.priors import GainPrior
from hpcsep.separation.shapes import SpectralShapes
from hpcsep.separation.spectra import binned_spectra
from hpcsep.simulation.receiver import NATIVE_CHANNELS, channel_ghz, without_spurious
from hpcsep.simulation.truth import Truth
from hpcsep.studies.paper.bench import Bench, normalised_scan
from hpcsep.studies.table import Findings, Row


@dataclass(frozen=True)
class NoiseTrial:
    """One scan's fitted gain prior and white noise, and its noise spectra."""

    prior: GainPrior
    sigma: float
    frequency_hz: np.ndarray
    power: np.ndarray  # of one channel, and of the sideband's mean


def spectrum(series: np.ndarray, sample_rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and |DFT|²/N of each row in logarithmic bins."""
    frequency_hz, n_modes, power = binned_spectra(series, [slice(None)], sample_rate)
    return frequency_hz[n_modes > 0], np.einsum("fii->if", power[n_modes > 0])


def trials(bench: Bench) -> int:
    """Return the number of scans."""
    return bench.size(8, 2)


def _seconds(bench: Bench) -> int:
    return bench.size(300, 60)


def measure(bench: Bench, trial: int) -> NoiseTrial:
    """Simulate a scan of blank sky, fit its gain prior, and take the spectra of one channel and of a sideband."""
    truth = Truth(bench.settings(seed=100 + trial, scan_seconds=_seconds(bench), pattern="constant-elevation"))
    feed = truth.feed(1)
    data, tsys_k = normalised_scan(feed), without_spurious(feed.tsys_k(1))
    fit = separate(data, tsys_k, feed.frequency_ghz, truth.sample_rate, prior="fit")
    assert fit.prior
    band = data[1, np.isfinite(tsys_k[1])]
    series = np.array([band[len(band) // 3], band.mean(axis=0)], float)
    return NoiseTrial(fit.prior.total, float(fit.sigma[1]), *spectrum(series, truth.sample_rate))


def conclude(bench: Bench, results: list[NoiseTrial]) -> Findings:
    """Draw the noise spectra and the templates, and tabulate the slope, the knees and the templates' cosines."""
    ghz = channel_ghz(bench.channels)
    tsys_k = np.array([bench.tsys_k(feed) for feed in SKY_FEEDS])
    templates = [
        [SpectralShapes.build(t, nu, np.isfinite(t)) for t, nu in zip(feed, ghz, strict=True)] for feed in tsys_k
    ]
    cosines = np.array([[sideband.cosines for sideband in feed] for feed in templates])
    _draw_spectra(bench, results)
    _draw_templates(bench, ghz, tsys_k, templates[0][1])

    def knees_hz(native_channels: int) -> list[float]:
        scale = (NATIVE_CHANNELS / bench.channels / native_channels) ** 0.5
        return [trial.prior.knee_hz(trial.sigma * scale) for trial in results]

    rows = [
        Row.mean("slope", "Fitted slope of the gain", "−1.1 to −0.9", [trial.prior.slope for trial in results]),
        Row.mean("channel_knee", "Fitted knee, one 2 MHz channel", "0.6 to 1.1 Hz", knees_hz(1), "Hz"),
        Row.mean("band_knee", "Fitted knee, mean of 2 GHz", "20 to 30 Hz", knees_hz(NATIVE_CHANNELS), "Hz"),
        Row.mean("cosine", "Cosine of gain and continuum templates", "about 0.99", cosines[..., 0, 1]),
        Row.mean("slope_cosine", "Cosine of slope and continuum, in size", "near 0", np.abs(cosines[..., 1, 2])),
    ]
    setup = (
        f"{len(results)} scans of {_seconds(bench)} s by feed 1, with a knee of 1 Hz and a slope of −1 put in, each "
        "fitted alone. Cosines: the mean over all 76 sidebands."
    )
    return Findings("1. Noise and templates", setup, rows, ["1-spectra.png", "1-templates.png"])


def _draw_spectra(bench: Bench, results: list[NoiseTrial]) -> None:
    hz, (channel, band) = results[0].frequency_hz, np.mean([trial.power for trial in results], axis=0)
    with figure(bench.directory / "1-spectra.png", 1, 1, (6, 4)) as (axes,):
        axes.loglog(hz, channel, color=INK, label="One channel")
        axes.loglog(hz, band, color=RED, label=f"Mean of {bench.channels} channels")
        fitted = np.mean([trial.prior.power(hz) for trial in results], axis=0)
        axes.loglog(hz, fitted, "--", color=TEAL, label="Fitted prior")
        axes.axhline(results[0].sigma ** 2, color=INK, linestyle=":", linewidth=0.8, label="White noise of a channel")
        axes.set(xlabel="Frequency [Hz]", ylabel="Power of normalised data, |DFT|²/N")
        axes.set_title("Averaging channels removes white noise, but not the gain")
        axes.legend()


def _draw_templates(bench: Bench, ghz: np.ndarray, tsys_k: np.ndarray, templates: SpectralShapes) -> None:
    with figure(bench.directory / "1-templates.png", 1, 2, (11, 3.8)) as (left, right):
        for feed, colour in ((1, INK), (7, TEAL), (13, ORANGE)):
            left.plot(ghz.T, tsys_k[feed - 1].T, color=colour, linewidth=0.8)[0].set_label(f"Feed {feed}")
        left.set(xlabel="Frequency [GHz]", ylabel="Tsys [K]", ylim=(20, 250), title="System temperature")
        names = {"Gain": INK, "Continuum, 1/Tsys": RED, "Slope, (ν − ν₀)/Tsys": BLUE}
        for shape, (name, colour) in zip(templates.shapes[:, templates.used], names.items(), strict=True):
            right.plot(ghz[1, templates.used], shape / np.sqrt(np.mean(shape**2)), color=colour, label=name)
        title = f"Templates of feed 1: gain and continuum have a cosine of {templates.cosines[0, 1]:.3f}"
        right.set(xlabel="Frequency [GHz]", ylabel="Template over its rms", title=title)
        left.legend(ncols=3)
        right.legend(loc="lower right")
