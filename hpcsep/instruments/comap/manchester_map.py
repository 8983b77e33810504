"""Maps in the FITS layout of COMAP's Manchester pipeline."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hpcsep.io.atomic import whole_file
from hpcsep.io.map_reader import open_map

FORMAT_VERSION = 1
_FALLING_GHZ = ((26.0, 28.0), (30.0, 32.0))  # the lower sidebands
_WCS_KEYS = [f"{key}{axis}" for axis in (1, 2) for key in ("CTYPE", "CUNIT", "CRVAL", "CRPIX", "CDELT")]
_OTHER_KEYS = ("OBJECT", "CREATOR", "BMAJ", "BMIN", "BPA", "CONVERGD", "FIRSTMJD", "LASTMJD", "TRACKED", "HOLDS")


def native_order(frequency_ghz: np.ndarray) -> list[int]:
    """Return the planes' indices in the order of the spectrometer's channels, which Manchester's bands follow."""
    place = np.array(frequency_ghz, float)
    for low, high in _FALLING_GHZ:
        inside = (low < place) & (place < high)
        place[inside] = low + high - place[inside]
    return np.argsort(place, kind="stable").tolist()


def write_bands(folder: Path, name: str, feeds: Iterable[int], destriped: Path, naive: Path) -> list[Path]:
    """Write each plane of a map as one FITS file in Manchester's layout, and return the paths.

    Parameters
    ----------
    folder
        Where the files go.
    name, feeds
        The start of each file's name, and the feed numbers that end it.
    destriped, naive
        The paths of hpcsep's destriped map and of its plainly binned map. Both must be in K, on one Galactic CAR grid.
    """
    from astropy.io import fits

    paths, feed_list = [], "-".join(f"{feed:02d}" for feed in sorted(feeds))
    with open_map(destriped) as solved, open_map(naive) as binned:
        for band, plane in enumerate(native_order(solved.frequency_ghz)):
            header = fits.Header(
                [solved.header.cards[key] for key in (*_WCS_KEYS, *_OTHER_KEYS) if key in solved.header]
            )
            header["FREQ"] = (1e9 * float(solved.frequency_ghz[plane]), "[Hz] centre of the band")
            header["BMAJ"] = header["BMIN"] = float(solved.beam_arcmin[plane]) / 60
            header["BANDWID"] = (1e9 * solved.width_ghz, "[Hz]")
            header["FORMAT"], header["FORMATV"], header["BUNIT"] = "hpcsep-manchester-map", FORMAT_VERSION, "K_RJ"
            weight = solved.plane("WEIGHT", plane)
            hdus = [
                fits.PrimaryHDU(solved.plane("MAP", plane), header),
                fits.ImageHDU(binned.plane("MAP", plane), header, "NAIVE"),
                fits.ImageHDU(solved.plane("HITS", plane), header, "HITS"),
                fits.ImageHDU(np.where(weight > 0, weight, np.float32(np.nan)) ** -0.5, header, "RMS"),
            ]
            hdus[2].header["BUNIT"] = "count"
            paths.append(folder / f"{name}_band{band:02d}_feed{feed_list}.fits")
            with whole_file(paths[-1]) as temporary:
                fits.HDUList(hdus).writeto(temporary, checksum=True)
    return paths
