"""The skies that measure a transfer function: drawing one on a map's grid, and the map that one should give."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import fft, sparse

from hpcsep.analysis.flat_map import Box, FlatMap
from hpcsep.analysis.spectra.rings import beam_and_pixel
from hpcsep.io.fits_maps import Axes, Layer, write_map
from hpcsep.io.sky_image import SkyImage, read_sky_image
from hpcsep.job import Job
from hpcsep.numerics.overlap import plane_shares

_SKY_KEYS = [f"{key}{axis}" for key in ("CTYPE", "CUNIT", "CRVAL", "CRPIX", "CDELT") for axis in (1, 2)]
_SHARE_OF_SAMPLE_NOISE = 0.05  # like real CO, far too faint for PCA or flagging to notice in one scan
_SHARE_OF_VOXEL_NOISE = 0.3  # and for a filter to notice in a deep cube
_PEAK_PER_RMS = 4
_ALL_GHZ = 1000.0
_SLICES = 16  # of a band, each of which sees the sky as a channel does
_PIXEL = np.dtype([("pixel", "i8"), ("map", "f4")])


def _noise_k(like: FlatMap) -> tuple[float, float]:
    """The noise of one sample, and that of a voxel in the deep part of the map."""
    hits = weight = squares = 0.0
    for plane in like.planes:
        own = like.weight(plane).astype(float)
        hits += like.file.plane("HITS", plane).sum(dtype=float)
        weight, squares = weight + own.sum(), squares + np.sum(own**2)
    return float(np.sqrt(hits / weight)), float(np.sqrt(weight / squares))


def _faint_k(like: FlatMap) -> float:
    """An rms that changes no decision of any filter, so that all fainter skies lose the same share."""
    sample_k, voxel_k = _noise_k(like)
    return min(_SHARE_OF_SAMPLE_NOISE * sample_k, _SHARE_OF_VOXEL_NOISE * voxel_k)


def injection_scale(path: Path, like: FlatMap) -> float:
    """The factor that lifts a very faint sky clear of the rounding in the reduction, and leaves it faint."""
    planes_k = read_sky_image(path).planes_k
    peak_k = max(float(planes_k.max()), -float(planes_k.min()))
    return max(_PEAK_PER_RMS * _faint_k(like) / peak_k, 1) if peak_k else 1


def write_gaussian_field(path: Path, job: Job, like: FlatMap, realisation: int) -> None:
    """Draw a random sky on the grid of the map `like`, smooth it with the beam, and write it as FITS.

    For line-intensity mapping it is a white cube. Otherwise it is a map with equal power in each octave of scale.
    """
    is_cube, rng = job.goal.is_spectral, np.random.default_rng([job.transfer.seed, realisation])
    rms_k = job.transfer.rms_k or (_faint_k(like) if is_cube else _noise_k(like)[0])
    power = beam_and_pixel(like.shape, job.beam_arcmin / like.pixel_arcmin)
    if not is_cube:
        power /= np.maximum(np.hypot(fft.fftfreq(like.shape[0])[:, None], fft.rfftfreq(like.shape[1])), 1e-9) ** 2
        power[0, 0] = 0
    amplitude = rms_k * np.sqrt(power / (fft.irfft2(power, like.shape)[0, 0] or 1))
    cards = {key: like.header[key] for key in (*_SKY_KEYS, "LONPOLE", "RADESYS") if key in like.header}
    spectral = (like.frequency_ghz.tolist(), like.width_ghz) if is_cube else ([_ALL_GHZ / 2], _ALL_GHZ)

    def planes() -> Iterator[np.ndarray]:
        for _ in spectral[0]:
            field = fft.irfft2(amplitude * fft.rfft2(rng.standard_normal(like.shape)), like.shape)
            yield np.rec.fromarrays([np.arange(field.size), field.ravel()], _PIXEL)

    write_map(path, Axes(cards, like.shape, *spectral), [Layer("MAP", "K")], planes, {"SEED": job.transfer.seed})


def _bilinear(image: SkyImage, ra_deg: np.ndarray, dec_deg: np.ndarray) -> sparse.csr_array:
    """(point, pixel): the interpolation that injection makes, with zero beyond the image."""
    places, weights = image.neighbours(ra_deg, dec_deg)
    entries = weights[weights > 0].astype(np.float32), (np.nonzero(weights > 0)[1], places[weights > 0])
    return sparse.csr_array(entries, (ra_deg.size, image.planes_k[0].size))


class IdealMap:
    """A FITS sky averaged over the pixels and bands of a map: what a pipeline that lost nothing would make of it."""

    def __init__(self, path: Path, like: FlatMap, box: Box, scale: float = 1.0) -> None:
        from astropy.wcs import WCS

        image, wcs = read_sky_image(path), WCS(like.header).celestial
        rows, columns = np.mgrid[box]
        n_steps = 2 * int(np.clip(np.ceil(like.pixel_arcmin / image.pixel_arcmin), 2, 5))
        steps = (np.arange(n_steps) + 0.5) / n_steps - 0.5
        self._averages = sparse.csr_array((rows.size, image.planes_k[0].size), dtype=np.float32)
        for dx, dy in np.reshape(np.meshgrid(steps, steps), (2, -1)).T:
            where = wcs.pixel_to_world(columns.ravel() + dx, rows.ravel() + dy).icrs
            self._averages += _bilinear(image, where.ra.deg, where.dec.deg) / n_steps**2
        edges_ghz = np.array([0, np.inf]) if image.edges_ghz is None else image.edges_ghz
        slices_ghz = like.frequency_ghz[:, None] + like.width_ghz * np.linspace(-0.5, 0.5, _SLICES + 1)
        shares = [plane_shares(edges_ghz, band[:-1], band[1:]).mean(axis=0) for band in slices_ghz]
        self._shares = (scale * np.round(shares, 6)).astype(np.float32)
        self._planes, self._shape = image.planes_k.reshape(len(image.planes_k), -1), rows.shape

    def plane(self, index: int) -> np.ndarray:
        """Return one plane (y, x) of the ideal map within the box, in K."""
        used = np.flatnonzero(self._shares[index])
        return (self._averages @ (self._shares[index, used] @ self._planes[used])).reshape(self._shape)
