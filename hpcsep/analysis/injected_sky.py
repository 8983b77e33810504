"""The skies that measure a transfer function: drawing one on a map's grid, and the map that one should give."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import fft, sparse

from hpcsep.analysis.flat_map import Box, FlatMap
from hpcsep.analysis.spectra.rings import beam_and_pixel
from hpcsep.io.fits_maps import Axes, Layer, write_map
from hpcsep.io.sky_image import read_sky_image
from hpcsep.job import Job
from hpcsep.numerics.overlap import plane_shares

_SKY_KEYS = [f"{key}{axis}" for key in ("CTYPE", "CUNIT", "CRVAL", "CRPIX", "CDELT") for axis in (1, 2)]
_LIM_SHARE_OF_NOISE = 0.05  # like real CO, far too faint for PCA or flagging to notice in one scan
_ALL_GHZ = 1000.0
_SLICES = 16  # of a band, each of which sees the sky as a channel does
_PIXEL = np.dtype([("pixel", "i8"), ("map", "f4")])


def _sample_noise_k(like: FlatMap) -> float:
    hits = sum(like.file.plane("HITS", plane).sum(dtype=float) for plane in like.planes)
    return float(np.sqrt(hits / sum(like.weight(plane).sum(dtype=float) for plane in like.planes)))


def write_gaussian_field(path: Path, job: Job, like: FlatMap, realisation: int) -> None:
    """A field that the beam has smoothed: for LIM a white cube, else a map with equal power in each octave."""
    is_cube, rng = job.goal.is_spectral, np.random.default_rng([job.transfer.seed, realisation])
    rms_k = job.transfer.rms_k or _sample_noise_k(like) * (_LIM_SHARE_OF_NOISE if is_cube else 1)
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


def _bilinear(x: np.ndarray, y: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """(point, pixel): the interpolation that injection makes, with zero beyond the image."""
    x, y = np.nan_to_num(x, nan=-2), np.nan_to_num(y, nan=-2)
    column, row = np.floor(x) + np.array([[0], [1], [0], [1]]), np.floor(y) + np.array([[0], [0], [1], [1]])
    inside = (column >= 0) & (column < shape[1]) & (row >= 0) & (row < shape[0])
    weight = (1 - np.abs(x - column)) * (1 - np.abs(y - row))
    places = np.nonzero(inside)[1], (row * shape[1] + column)[inside].astype(np.int64)
    return sparse.csr_array((weight[inside].astype(np.float32), places), (x.size, shape[0] * shape[1]))


class IdealMap:
    """A FITS sky averaged over the pixels and bands of a map: what a pipeline that lost nothing would make of it."""

    def __init__(self, path: Path, like: FlatMap, box: Box) -> None:
        from astropy.wcs import WCS

        image, wcs = read_sky_image(path), WCS(like.header).celestial
        rows, columns = np.mgrid[box]
        image_arcmin = image.wcs.proj_plane_pixel_scales()[1].to_value("arcmin")
        n_steps = 2 * int(np.clip(np.ceil(like.pixel_arcmin / image_arcmin), 2, 5))
        steps = (np.arange(n_steps) + 0.5) / n_steps - 0.5
        self._averages = sparse.csr_array((rows.size, image.planes_k[0].size), dtype=np.float32)
        for dx, dy in np.reshape(np.meshgrid(steps, steps), (2, -1)).T:
            x, y = image.wcs.world_to_pixel(wcs.pixel_to_world(columns.ravel() + dx, rows.ravel() + dy))
            self._averages += _bilinear(x, y, image.planes_k.shape[1:]) / n_steps**2
        edges_ghz = np.array([0, np.inf]) if image.edges_ghz is None else image.edges_ghz
        slices_ghz = like.frequency_ghz[:, None] + like.width_ghz * np.linspace(-0.5, 0.5, _SLICES + 1)
        shares = [plane_shares(edges_ghz, band[:-1], band[1:]).mean(axis=0) for band in slices_ghz]
        self._shares = np.round(shares, 6).astype(np.float32)
        self._planes, self._shape = image.planes_k.reshape(len(image.planes_k), -1), rows.shape

    def plane(self, index: int) -> np.ndarray:
        used = np.flatnonzero(self._shares[index])
        return (self._averages @ (self._shares[index, used] @ self._planes[used])).reshape(self._shape)
