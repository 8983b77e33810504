"""A sky through a beam that changes with frequency, interpolated between the beams of three frequencies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from hpcsep.model.constants import FWHM_PER_SIGMA
from hpcsep.simulation.fields import GriddedSky, Patch

NODES_GHZ = 30 + 4 * np.cos(np.pi * np.array([5, 3, 1]) / 6)  # Chebyshev's, from 26 to 34 GHz


@dataclass(frozen=True)
class Chromatic:
    """A component of the sky as the beam sees it at each of `NODES_GHZ`, interpolated between them.

    Each of the component's terms becomes three, one for each of those frequencies.
    """

    at_nodes: Sequence[Any]

    def spectra(self, low_ghz: np.ndarray, high_ghz: np.ndarray) -> np.ndarray:
        """Return each term's spectrum (band, term), times the weight of its frequency in the interpolation."""
        shares = np.vander((low_ghz + high_ghz) / 2 - 30, 3) @ np.linalg.inv(np.vander(NODES_GHZ - 30))
        spectra = [each.spectra(low_ghz, high_ghz) for each in self.at_nodes]
        return (np.stack(spectra, axis=-1) * shares[:, None]).reshape(low_ghz.size, -1)

    def images(self, ra_deg: np.ndarray, dec_deg: np.ndarray, mjd: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Return the chosen terms at these positions, as (term, point), each through its own frequency's beam."""
        images, (own_terms, nodes) = np.empty((terms.size, ra_deg.size)), np.divmod(terms, len(self.at_nodes))
        for node in np.unique(nodes):
            images[nodes == node] = self.at_nodes[node].images(ra_deg, dec_deg, mjd, own_terms[nodes == node])
        return images


def through_other_beam(sky: GriddedSky, patch: Patch, fwhm_arcmin: float) -> GriddedSky:
    """Return a periodic sky on `patch`, with a Gaussian beam of this FWHM in place of the patch's own."""
    added = (fwhm_arcmin**2 - patch.beam_arcmin**2) / FWHM_PER_SIGMA**2
    waves = np.exp(-2 * np.pi**2 * added * patch.cycles_per_arcmin**2).astype(np.float32)
    return replace(sky, planes_k=fft.irfft2(fft.rfft2(sky.planes_k) * waves, sky.planes_k.shape[1:]))
