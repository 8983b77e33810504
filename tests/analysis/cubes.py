"""Made-up cubes whose true spectrum is known, drawn in a larger and finer box than the survey sees."""

import numpy as np
from scipy import fft

from hpcsep.analysis.spectra.beam import Beam
from hpcsep.analysis.spectra.binning import Scales
from hpcsep.analysis.spectra.cross import independent_pairs
from hpcsep.analysis.spectra.estimate import Survey

PIXEL, PLANE_GHZ, SHAPE = 2.0, 0.03125, (32, 24, 28)
SCALES = Scales(2.84, 1.85, 130.0)
LABELS = [("1", "a"), ("1", "b"), ("2", "a"), ("2", "b")]
PAIRS = independent_pairs(LABELS)
_RADIUS = np.linspace(0, 40, 401)
_PROFILE = np.exp(-0.5 * (_RADIUS / 1.9) ** 2) + 0.01 * np.exp(-0.5 * ((_RADIUS - 8) / 2) ** 2)
SIDELOBED = Beam.from_profile(_RADIUS, _PROFILE, 0.72, 6.4)


def survey(beam=SIDELOBED, **more):
    return Survey(PIXEL, PLANE_GHZ, 30.0, SCALES, beam, **more)


def patchy_weights(shape=SHAPE):
    """Tapered, unlike from part to part, and with a dead plane."""
    rng, (y, x) = np.random.default_rng(0), np.indices(shape[1:]) / np.reshape(shape[1:], (2, 1, 1))
    depth = np.array([np.exp(-((x - 0.4 - 0.06 * part) ** 2 + (y - 0.5) ** 2) / 0.12) for part in range(4)])
    hits = rng.poisson(8 * depth)[:, None] * rng.uniform(0.7, 1.3, (4, shape[0], 1, 1))
    hits[:, 5] = 0
    return hits.astype(np.float32)


def noise(rng, weight):
    return rng.standard_normal(weight.shape, np.float32) / np.sqrt(np.where(weight > 0, weight, np.nan))


def skies(rng, power, radius=_RADIUS, profile=_PROFILE, shape=SHAPE):
    """Cubes in K without end, with `power(k)` in µK² Mpc³, through a beam that holds 0.72 of the power within 6.4′.

    The beam is laid out on the sky and transformed there, which `Beam` does not do.
    """
    n_z, n_y, n_x = box = 2 * shape[0], 4 * shape[1], 4 * shape[2]
    arcmin, steps_mpc = PIXEL / 2, (PLANE_GHZ * SCALES.mpc_per_ghz, PIXEL / 2 * SCALES.mpc_per_arcmin)
    distance = arcmin * np.hypot(fft.fftfreq(n_y, 1 / n_y)[:, None], fft.fftfreq(n_x, 1 / n_x))
    image = np.interp(distance, radius, profile, right=0)
    beam = fft.rfft2(0.72 * image / image[distance <= 6.4].sum()).real
    across = np.hypot(fft.fftfreq(n_y)[:, None], fft.rfftfreq(n_x)) / steps_mpc[1]
    k = 2 * np.pi * np.hypot(fft.fftfreq(n_z, steps_mpc[0])[:, None, None], across)
    k[0, 0, 0] = k[0, 0, 1] / 2
    # Two samples stand for a pixel's mean, which smooths a little more.
    beam *= np.sinc(fft.fftfreq(n_y))[:, None] * np.sinc(fft.rfftfreq(n_x))
    amplitude = (1e-6 * beam * np.sqrt(power(k) / steps_mpc[0] / steps_mpc[1] ** 2)).astype(np.float32)
    while True:
        fine = fft.irfftn(amplitude * fft.rfftn(rng.standard_normal(box, np.float32)), box)
        eight = fine.reshape(2, shape[0], 2, shape[1], 2, 2, shape[2], 2).mean(axis=(4, 7))
        yield from eight.transpose(0, 2, 4, 1, 3, 5).reshape(8, *shape)
