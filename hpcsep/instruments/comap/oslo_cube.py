"""Cubes in the HDF5 layout of COMAP's Oslo pipeline."""

import json
import re
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from itertools import chain, product
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import h5py
import numpy as np

from hpcsep.instruments.comap.telescope import SADDLEBAGS
from hpcsep.io.atomic import whole_file
from hpcsep.io.map_reader import MapFile, open_map
from hpcsep.job.variables import FEED_VARIABLES, variables_of

FORMAT_VERSION = 2  # version 1 has the day in dayn0, and alternate scans in odde
N_SIDEBANDS = 4
_N_FEEDS = 20
_CODES = {
    "half": "half",
    "obsid-parity": "odde",
    "elevation": "elev",
    "day-night": "dayn",
    "tsys_k": "tsys",
    "sidereal_hours": "sidr",
    "sun_el_deg": "sune",
}
_WCS_KEYS = ("CTYPE", "CUNIT", "CRVAL", "CRPIX", "CDELT", "NAXIS")

FeedMaps = Mapping[int, Path]


def scan_variables(split: str) -> list[str]:
    """Return the variables of a split that Oslo's dataset names spell out.

    Those that divide the feeds are left out, since Oslo's rows keep the feeds apart. "odd-even" becomes "obsid-parity",
    since Oslo's `odde` goes by obsid.
    """
    names = ("obsid-parity" if name == "odd-even" else name for name in variables_of(split))
    return [name for name in dict.fromkeys(names) if name not in FEED_VARIABLES]


def split_codes(variables: Collection[str]) -> dict[str, str]:
    """Return a code of four letters for each variable: Oslo's own if it has that split, or one from the name."""
    codes = {name: _CODES[name] for name in variables if name in _CODES}
    for name in sorted(set(variables) - codes.keys()):
        letters = re.sub("[^a-z]", "", name).ljust(4, "x")
        spare = ("x" + "".join(each) for each in product(ascii_lowercase, repeat=3))
        taken = {*_CODES.values(), *codes.values()}
        # Oslo's readers tell the kind of a dataset by these words, wherever they stand in its name.
        choices = chain([letters[:4], letters[:3] + letters[-1]], spare)
        codes[name] = next(code for code in choices if code not in taken and not re.search("map|wcs|nhit", code))
    return codes


def part_code(code: str, label: str) -> str:
    """Return Oslo's name for half "a" or "b" of a split, such as elev0. Oslo counts the night before the day."""
    return f"{code}{('ba' if code == 'dayn' else 'ab').index(label)}"


def write_cube(
    path: Path,
    coadd: Path,
    feeds: FeedMaps,
    splits: Mapping[str, Mapping[str, FeedMaps] | list[FeedMaps]],
    settings: dict[str, Any],
    is_injected: bool = False,
) -> None:
    """Write hpcsep's FITS cubes into one HDF5 file in Oslo's layout.

    All the cubes must be in K, on one ICRS CAR grid.

    Parameters
    ----------
    path
        The file to write.
    coadd
        The cube of all the feeds together.
    feeds
        The cube of each feed, by its number.
    splits
        For each code of four letters, the feeds' cubes in each part of that split. The parts are listed in order, or
        given by names such as elev0half1.
    settings
        The values to store under `params/`.
    is_injected
        Whether a simulated sky was added to the data. It is stored as `is_sim`.
    """
    with whole_file(path) as temporary, temporary.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(format="hpcsep-oslo-cube", format_version=FORMAT_VERSION)
        file["is_sim"], file["is_simcube"] = is_injected, False
        with open_map(coadd) as cube:
            _write_axes(file, cube)
            shape = N_SIDEBANDS, cube.frequency_ghz.size // N_SIDEBANDS, cube.header["NAXIS2"], cube.header["NAXIS1"]
        _write_rows(file, "_coadd", shape, {(): [coadd]})
        _write_feeds(file, "", shape, feeds)
        multisplits = file.create_group("multisplits")  # Oslo's readers need it even if it is empty.
        for code, parts in splits.items():
            named = (
                parts if isinstance(parts, Mapping) else {f"{code}{index}": each for index, each in enumerate(parts)}
            )
            for name, part in named.items():
                _write_feeds(multisplits.require_group(code), f"_{name}", shape, part)
        for key, value in settings.items():
            is_number = isinstance(value, int | float) and abs(value) < 2**63
            text = value if isinstance(value, str) and value.isascii() and value.isprintable() else json.dumps(value)
            file[f"params/{key}"] = value if is_number else text


def _write_feeds(group: h5py.Group, suffix: str, shape: tuple[int, ...], feeds: FeedMaps) -> None:
    _write_rows(group, suffix, (_N_FEEDS, *shape), {(feed - 1,): [path] for feed, path in feeds.items()})
    bags = {(row,): [feeds[feed] for feed in bag if feed in feeds] for row, bag in enumerate(SADDLEBAGS)}
    _write_rows(group, f"_saddlebag{suffix}", (len(SADDLEBAGS), *shape), bags)


def _write_axes(file: h5py.File, cube: MapFile) -> None:
    header, centres_ghz = cube.header, cube.frequency_ghz.reshape(N_SIDEBANDS, -1)
    file["freq_centers"] = centres_ghz
    file["freq_edges"] = np.column_stack([centres_ghz, centres_ghz[:, -1] + cube.width_ghz]) - cube.width_ghz / 2
    file["n_sidebands"], file["n_channels"] = centres_ghz.shape
    middle = []
    for axis, name in ((1, "ra"), (2, "dec")):
        pixels = np.arange(header[f"NAXIS{axis}"] + 1) + 0.5
        edges = header[f"CRVAL{axis}"] + header[f"CDELT{axis}"] * (pixels - header[f"CRPIX{axis}"])
        file[f"{name}_edges"], file[f"{name}_centers"] = edges, (edges[1:] + edges[:-1]) / 2
        file[f"n_{name}"] = edges.size - 1
        middle.append(edges.mean())
        for key in _WCS_KEYS:
            file[f"wcs/{key}{axis}"] = header[f"{key}{axis}"]
    file["patch_center"], file["wcs/RADESYS"] = middle, header["RADESYS"]


def _write_rows(group: h5py.Group, suffix: str, shape: tuple[int, ...], rows: Mapping[Any, list[Path]]) -> None:
    """Each row is the weighted mean of its maps. Planes that are never written take no space, and read as empty."""
    layout = {"chunks": (1,) * (len(shape) - 2) + shape[-2:], "compression": "gzip", "compression_opts": 1}
    sky, sigma = (
        group.create_dataset(n + suffix, shape, "f4", fillvalue=np.nan, **layout) for n in ("map", "sigma_wn")
    )
    hits = group.create_dataset("nhit" + suffix, shape, "i4", **layout)
    for row, paths in rows.items():
        with ExitStack() as stack:
            maps = [stack.enter_context(open_map(path)) for path in paths]
            for plane in range(N_SIDEBANDS * shape[-3] if maps else 0):
                place = (*row, *divmod(plane, shape[-3]))
                sky[place], sigma[place], hits[place] = _combined(maps, plane)


def _combined(maps: list[MapFile], plane: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sky, weights, hits = (np.array([each.plane(n, plane) for each in maps]) for n in ("MAP", "WEIGHT_WHITE", "HITS"))
    weight = weights.sum(axis=0, dtype=float)
    weight[weight <= 0] = np.nan
    return np.sum(np.nan_to_num(sky) * (weights / weight), axis=0), weight**-0.5, hits.sum(axis=0).astype(np.int32)
