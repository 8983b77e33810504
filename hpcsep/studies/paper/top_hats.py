"""The paper's one-dimensional simulation: five top-hats under 1/f gain and white noise."""

from dataclasses import dataclass

import numpy as np

from hpcsep.separation.priors import GainPrior
from hpcsep.separation.shapes import SpectralShapes
from hpcsep.simulation.draws import generator, red_noise
from hpcsep.simulation.receiver import NATIVE_CHANNELS, mistaken_tsys

N_SAMPLES = 3000
SAMPLE_RATE = 50.0
NATIVE_SIGMA = 0.005
HEIGHT_K = 0.2
TRUE_PRIOR = GainPrior.from_knee(NATIVE_SIGMA, knee_hz=1.0, slope=-1.0)
PROFILE = (np.abs(np.arange(N_SAMPLES) % 600 - 299.5) < 50).astype(float)


@dataclass(frozen=True)
class TopHats:
    """Simulated normalised data, with the gain and the continuum that went into them."""

    data: np.ndarray  # (sideband, channel, sample)
    gain: np.ndarray  # (sideband, sample)
    continuum_k: np.ndarray  # (sample,)

    @classmethod
    def draw(cls, seed: int, tsys_k: np.ndarray, height_k: float = HEIGHT_K, own_share: float = 0.0) -> "TopHats":
        """Simulate (1 + g)(1 + dT / Tsys + n) − 1 for `tsys_k` (sideband, channel).

        The share `own_share` of the gain's power differs between the sidebands.
        """
        rng = generator(seed, "top-hats")
        shared, *own = (
            red_noise(rng, N_SAMPLES, SAMPLE_RATE, share * TRUE_PRIOR.power_at_1hz, TRUE_PRIOR.slope)
            for share in (1 - own_share, *len(tsys_k) * [own_share])
        )
        gain, continuum_k = shared + np.array(own), height_k * (PROFILE - PROFILE.mean())
        data = rng.standard_normal((*tsys_k.shape, N_SAMPLES), dtype=np.float32)
        data *= NATIVE_SIGMA * (tsys_k.shape[1] / NATIVE_CHANNELS) ** 0.5
        data += np.nan_to_num(1 / tsys_k).astype(np.float32)[..., None] * continuum_k.astype(np.float32)
        data *= (1 + gain[:, None]).astype(np.float32)
        data += gain[:, None].astype(np.float32)
        return cls(data, gain, continuum_k)


def gain_information(tsys_k: np.ndarray, ghz: np.ndarray) -> float:
    """Return z, which measures how well one sideband's Tsys tells gain from continuum, scaled to 1024 channels."""
    return SpectralShapes.build(tsys_k, ghz, np.isfinite(tsys_k)).z * NATIVE_CHANNELS / tsys_k.size


def expected_amplitude(tsys_k: np.ndarray, believed_k: np.ndarray, ghz: np.ndarray) -> float:
    """The share of a continuum that the fit without a prior recovers in one sideband, if it uses a wrong Tsys."""
    templates = SpectralShapes.build(believed_k, ghz, np.isfinite(believed_k))
    gain, blend_k, _ = templates.estimators @ np.nan_to_num(1 / tsys_k)
    return float(blend_k - templates.gain_as_sky[0] * gain)


def believed_tsys(seed: int, tsys_k: np.ndarray, ghz: np.ndarray) -> np.ndarray:
    """Tsys with the paper's three errors, and still NaN in the channels that are cut."""
    channel, kept = np.arange(tsys_k.shape[-1]), np.isfinite(tsys_k)
    bridged = np.array([np.interp(channel, channel[ok], row[ok]) for row, ok in zip(tsys_k, kept, strict=True)])
    return np.where(kept, mistaken_tsys(bridged, ghz, 1.0, generator(seed, "believed tsys")), np.nan)
