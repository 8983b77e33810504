"""Finding the values and axes of a sky in a FITS file, however its writer laid them out.

What cannot be understood raises ValueError with the cause, which `read_sky_image` puts in its message.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcsep.io.sky_pixels import HealpixPixels, ProjectedPixels
from hpcsep.io.sky_units import is_stated

if TYPE_CHECKING:
    from astropy.io.fits import HDUList, Header
    from astropy.wcs import WCS

_SKY_EXTENSIONS = ("MAP", "SCI", "IMAGE", "SIGNAL")
_LEAST_SENTINEL = 1e29  # HEALPix marks blanks with -1.6375e30, and others with the largest float.
_LEAST_GHZ = 1e-3
_SHARED_KEYS = re.compile("BUNIT|BMAJ|BMIN|FREQ|FREQUENC|OBSFREQ|RESTFRQ|RESTFREQ|TELESCOP|COORDSYS")
_WCS_KEYS = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV)\d+_\d+|(LON|LAT)POLE")
_FRAME_KEYS = re.compile("RADESYS|RADECSYS|EQUINOX|EPOCH")


@dataclass
class StoredSky:
    """A sky as its file holds it, before its unit is converted. `notes` lists what had to be assumed."""

    values: np.ndarray  # (plane, y, x), float32, in `unit`, NaN where blank. HEALPix has one row.
    unit: str
    header: Header
    pixels: ProjectedPixels | HealpixPixels
    wcs: WCS | None = None
    edges_ghz: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)


def find_sky(hdus: HDUList, layer: str | None, frame: str | None) -> StoredSky:
    """Read the sky from an open FITS file.

    It is the extension or HEALPix column named `layer`. Without one, it is that named MAP, SCI, IMAGE or SIGNAL, or
    else the first. `frame` is used for a HEALPix map that names none.
    """
    skies = [hdu for hdu in hdus if _is_healpix(hdu) or (hdu.is_image and hdu.header.get("NAXIS", 0) >= 2)]
    if not skies:
        raise ValueError("it holds no image, and no HEALPix table with NSIDE")
    names = [layer.upper()] if layer else _SKY_EXTENSIONS
    named = [hdu for name in names for hdu in skies if name in (hdu.name.upper(), *_column_names(hdu))]
    if layer and not named:
        raise ValueError(f"it has no extension or column named {layer}")
    hdu = (named or skies)[0]
    header = _with_inherited(hdu.header, hdus[0].header)
    return _healpix(hdu, header, layer, frame) if _is_healpix(hdu) else _image(hdu, header, hdus)


def _is_healpix(hdu: Any) -> bool:
    is_flat_image = hdu.is_image and hdu.header.get("NAXIS") != 1
    return not is_flat_image and ("NSIDE" in hdu.header or str(hdu.header.get("PIXTYPE")).upper() == "HEALPIX")


def _column_names(hdu: Any) -> list[str]:
    return [] if hdu.is_image else [name.upper() for name in hdu.columns.names]


def _with_inherited(own: Header, primary: Header) -> Header:
    """Fill in the unit, beam and WCS from the primary header, where writers often give them without INHERIT."""
    header = own.copy()
    if not is_stated(str(header.get("BUNIT", ""))):
        header.remove("BUNIT", ignore_missing=True)
    if own.get("INHERIT") is not False:
        kinds = [_SHARED_KEYS]
        kinds += [_WCS_KEYS] * ("CTYPE1" not in own)
        kinds += [_FRAME_KEYS] * (not any(map(_FRAME_KEYS.fullmatch, own)))
        for key in primary:
            if key not in header and any(kind.fullmatch(key) for kind in kinds):
                header[key] = primary[key], primary.comments[key]
    return header


def _physical(stored: np.ndarray, blanks: list[Any], scale: float = 1.0, zero: float = 0.0) -> np.ndarray:
    """A float32 copy, with NaN for each way of writing a blank."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.array(stored if (scale, zero) == (1, 0) else stored * float(scale) + zero, np.float32, order="C")
        values[(values > _LEAST_SENTINEL) | (values < -_LEAST_SENTINEL)] = np.nan
        for blank in blanks:
            if isinstance(blank, int | float):
                values[stored == blank] = np.nan
    return values


def _image_values(stored: np.ndarray, header: Header) -> np.ndarray:
    blanks = [header.get("BLANK"), header.get("BAD_DATA")]
    return _physical(stored, blanks, header.get("BSCALE", 1.0), header.get("BZERO", 0.0))


def _image(hdu: Any, header: Header, hdus: HDUList) -> StoredSky:
    from astropy.wcs import WCS

    wcs, notes = WCS(header, hdus), list[str]()
    wcs.wcs.set()
    data = hdu.data.T  # Its axes are now in the header's order.
    data = data.reshape(data.shape + (1,) * (wcs.naxis - data.ndim))
    wcs.pixel_shape = data.shape[: wcs.naxis]
    sky, spectral = sorted([wcs.wcs.lng, wcs.wcs.lat]), wcs.wcs.spec
    if sky[0] < 0:
        raise ValueError(f"its axes ({', '.join(filter(None, wcs.wcs.ctype)) or 'unnamed'}) are not sky coordinates")
    for axis in sky:
        if not any(re.fullmatch(rf"CDELT{axis + 1}|(CD|PC)0*{axis + 1}_?\d+|AMDX1", key) for key in header):
            raise ValueError(f"neither CDELT{axis + 1} nor a CD matrix gives the size of its pixels")
    kept = [spectral] * (spectral >= 0) + sky[::-1]
    others = [axis for axis in range(data.ndim) if axis not in kept]
    data = data.transpose(others + kept)[tuple(_plane_of(wcs, axis, data.shape[axis], notes) for axis in others)]
    values = _image_values(data.reshape(-1, *data.shape[-2:]), header)
    edges_ghz = _edges_ghz(wcs, len(values), notes) if spectral >= 0 else None
    flat = wcs if wcs.naxis == 2 else wcs.sub([axis + 1 for axis in sky])
    pixels = ProjectedPixels(flat, values.shape[1:])
    return StoredSky(values, str(header.get("BUNIT", "")), header, pixels, flat, edges_ghz, notes)


def _plane_of(wcs: WCS, axis: int, length: int, notes: list[str]) -> int:
    """Where total intensity lies along an axis that is neither sky nor frequency."""
    kind = wcs.wcs.ctype[axis] if axis < wcs.naxis else ""
    if kind.upper() == "STOKES":
        codes = np.round(wcs.sub([axis + 1]).wcs_pix2world(np.arange(length), 0)[0]).tolist()
        if 1 in codes:
            return codes.index(1)
        if length == 1 and codes[0] in (2, 3, 4):
            notes.append(f"it holds Stokes {'QUV'[int(codes[0]) - 2]}, which is taken as total intensity")
    if length > 1:
        raise ValueError(f"its axis {axis + 1} ({kind or 'unnamed'}) is neither sky nor frequency, and has no Stokes I")
    return 0


def _edges_ghz(wcs: WCS, n_planes: int, notes: list[str]) -> np.ndarray | None:
    from astropy import units

    axis = wcs.spectral
    kind, rest_hz = axis.wcs.ctype[0][:4], axis.wcs.restfrq or 299792458 / (axis.wcs.restwav or np.inf)
    world = axis.wcs_pix2world(np.arange(n_planes + 1) - 0.5, 0)[0] * units.Unit(axis.wcs.cunit[0])
    doppler = {"VRAD": units.doppler_radio, "VOPT": units.doppler_optical, "VELO": units.doppler_relativistic}
    edges_ghz = None
    if kind not in doppler or rest_hz:
        equivalencies = doppler[kind](rest_hz * units.Hz) if kind in doppler else units.spectral()
        edges_ghz = world.to_value("GHz", equivalencies)
    if edges_ghz is not None and edges_ghz.mean() > _LEAST_GHZ:
        if n_planes > 1 and axis.wcs.specsys not in ("", "TOPOCENT"):
            notes.append(f"its frequencies are in the frame {axis.wcs.specsys}, and are taken as the telescope's own")
        return edges_ghz
    if n_planes == 1:
        return None
    if edges_ghz is None:
        raise ValueError(f"its {kind} axis has no rest frequency (RESTFRQ)")
    raise ValueError(f"its {kind} axis lies below 1 MHz, so its CUNIT must be wrong or missing")


def _healpix(hdu: Any, header: Header, layer: str | None, frame: str | None) -> StoredSky:
    numbers, edges_ghz, unit = None, None, str(header.get("BUNIT", ""))
    if hdu.is_image:
        values = _image_values(hdu.data[None], header)
    else:
        names = _column_names(hdu)
        is_explicit = str(header.get("INDXSCHM")).upper() == "EXPLICIT" or names[0] in ("PIXEL", "PIX", "IPIX")
        if is_explicit:
            numbers = np.asarray(hdu.data.field(0), np.int64).ravel()
        columns = [names.index(layer.upper()) if layer and layer.upper() in names else int(is_explicit)]
        if "FREQ1" in header and "FREQSTEP" in header:  # hpcsep's own maps have a column for each plane.
            columns = columns if names[columns[0]] == (layer or "").upper() else list(range(1, len(names)))
            edges_ghz = (header["FREQ1"] + header["FREQSTEP"] * (np.arange(len(columns) + 1) + columns[0] - 1.5)) / 1e9
        first = hdu.columns[columns[0]]
        null = None if first.null is None else first.null * (first.bscale or 1) + (first.bzero or 0)
        values = np.array([_physical(hdu.data.field(n).ravel(), [header.get("BAD_DATA"), null]) for n in columns])
        unit = first.unit if is_stated(first.unit or "") else unit
    n_stored = values.shape[1]
    if "NSIDE" not in header and numbers is not None:
        raise ValueError("it is a partial HEALPix map with no NSIDE")
    nside = int(header.get("NSIDE", np.sqrt(n_stored / 12)))
    if numbers is None and n_stored != 12 * nside**2:
        if header.get("LASTPIX", -1) - header.get("FIRSTPIX", 0) + 1 != n_stored:
            raise ValueError(f"it holds {n_stored} values, where NSIDE = {nside} has {12 * nside**2} pixels")
        numbers = header.get("FIRSTPIX", 0) + np.arange(n_stored)
    if numbers is not None:
        numbers, places = np.unique(numbers, return_index=True)
        if not n_stored or numbers.size != n_stored or numbers[0] < 0 or numbers[-1] >= 12 * nside**2:
            raise ValueError(f"its pixel numbers are missing, repeated or beyond NSIDE = {nside}")
        values = values[:, places]
    ordering, system = str(header.get("ORDERING", "")).strip(), str(header.get("COORDSYS", "")).strip()
    pixels = HealpixPixels(nside, ordering, system if is_stated(system) else frame or "", numbers)
    return StoredSky(values[:, None], unit, header, pixels, None, edges_ghz)
