"""Writing the finished planes as FITS files, and putting them in the place of the last run's. Rank 0 does this."""

import json
import secrets
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcsep.analysis import spectral_index
from hpcsep.io.atomic import write_error
from hpcsep.io.fits_maps import Axes, Cards, Layer, Planes, write_map
from hpcsep.io.map_layout import HITS, map_cards, map_layers
from hpcsep.io.map_summary import summary_path, write_summary
from hpcsep.job import Job
from hpcsep.mapmaking.finishing import noise_weight
from hpcsep.mapmaking.grid import FlatGrid, Grid
from hpcsep.mapmaking.plane_noise import correlated
from hpcsep.model.provenance import versions
from hpcsep.numerics.calibrators import beam_solid_angle_sr, jansky_per_kelvin
from hpcsep.numerics.cg import SolverReport
from hpcsep.pipeline.mapping.adjusting import SMOOTHED, AdjustedPlanes, common_beam_arcmin
from hpcsep.pipeline.mapping.geometry import Field
from hpcsep.pipeline.mapping.loading import BANDS, TERMS
from hpcsep.pipeline.mapping.solving import noise_name, part_name, plane_name, worst_report
from hpcsep.pipeline.mapping.spectral import Spectrum
from hpcsep.pipeline.mapping.splits import Split
from hpcsep.store.checkpoints import PlaneStore

INDEX = "spectral-index"
_OURS = (
    "continuum",
    "cube",
    INDEX,
    "splits/continuum-*",
    "splits/cube-*",
    "noise/continuum-*",
    "noise/cube-*",
    "lines",
    "lines/*GHz",
    "splits/lines-*",
    "noise/lines-*",
    f"{SMOOTHED}/**/*",
    *(f"terms/{term}" for term in TERMS),
)
_INDEX_PIXEL = np.dtype([("pixel", "i8"), ("map", "f4"), ("weight", "f4"), ("error", "f4"), ("hits", "i4")])


@dataclass(frozen=True)
class Product:
    """A map and, if it has splits, their parts."""

    name: str  # its path under maps/, less the suffix
    quantity: str  # BANDS or a term
    frequency_ghz: np.ndarray
    width_ghz: float
    unit: str
    splits: list[Split]
    beam_arcmin: float | None = None  # of every plane, once it is smoothed
    spectrum: Spectrum | None = None  # of a map of BANDS
    noise_maps: int = 0

    def steps(self, store: PlaneStore) -> list[dict[str, Any]]:
        """Return the figures that were stored with each of this product's planes."""
        return [store.figures_of(plane_name(self.name, plane)) for plane in range(self.frequency_ghz.size)]


def list_products(
    job: Job, splits: list[Split], sideband_ghz: list[float], spectra: dict[str, Spectrum]
) -> list[Product]:
    """List the maps that the job asks for: the main map first, then any single lines, then any of the terms.

    Only the main map gets the `splits` and the noise maps.
    """
    edges, unit = np.array(job.bands.edges_ghz), "K" if job.map.unit == "k" else "Jy/beam"
    products = [
        Product(name, BANDS, each.frequency_ghz, each.width_ghz, unit, [], spectrum=each)
        for name, each in spectra.items()
    ]
    products[0] = replace(products[0], splits=splits, noise_maps=job.map.noise_maps)
    step_ghz = np.ptp(sideband_ghz) / (len(sideband_ghz) - 1) if len(sideband_ghz) > 1 else np.ptp(edges)
    for term in TERMS if job.map.terms else ():
        unit = "K/GHz" if term == "slope" else "K"
        products.append(Product(f"terms/{term}", term, np.array(sideband_ghz), step_ghz, unit, []))
    return products


class Publisher:
    """Writes the FITS files beside the checkpoints first, so that the last run's maps stay until all new ones exist."""

    def __init__(self, job: Job, digest: str, grid: Grid, field: Field, store: PlaneStore) -> None:
        self._job, self._digest, self._grid, self._field, self._store = job, digest, grid, field, store
        self._staging = store.folder / f"new-{secrets.token_hex(6)}"
        self._adjusted = AdjustedPlanes(job, grid, store, self._staging / "planes")
        self._files: list[dict[str, Any]] = []

    def publish(self, products: list[Product], summary: dict[str, Any]) -> dict[str, Any]:
        """Set the zero level, write every product, put the files in place of the old ones, and write the summary.

        Returns the summary as it was written, with the list of files.
        """
        try:
            main, settings = products[0], self._job.map
            parts = [part_name(main.name, split.name, part) for split in main.splits for part in split.parts]
            level = self._adjusted.set_level(main.name, main.frequency_ghz, self._noise_names(main), parts)
            for product in products:
                self._write_product(product)
            if settings.smooth_arcmin or settings.spectral_index:
                self._write_at_common_beam(main)
            self._replace_old_files()
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)
        added = {"zero_level": level, "warnings": summary["warnings"] + self._adjusted.warnings, "files": self._files}
        summary = json.loads(json.dumps(summary | added))
        write_summary(self._job.output.directory, summary)
        return summary

    def _write_product(self, product: Product) -> None:
        kind = {"kind": "map"} if product.quantity == BANDS else {"kind": "term", "term": product.quantity}
        files = {product.name: {"kind": "line"} if product.name.startswith("lines/") else kind}
        for split in product.splits:
            for part, meaning in split.parts.items():
                about: dict[str, Any] = {"kind": "split", "split": split.name, "part": part, "holds": meaning}
                about["labels"] = split.labels.get(part, {split.name: part})
                files[part_name(product.name, split.name, part)] = about
        layers = map_layers(product.unit)
        axes = self._axes(product, product.frequency_ghz, product.width_ghz, product.spectrum)
        for name, about in files.items():
            report = worst_report(product.steps(self._store), name)
            self._write(name, about, axes, layers, self._planes(name, product), report)
        for name in self._noise_names(product):
            report = worst_report(product.steps(self._store), product.name)
            self._write(name, {"kind": "noise"}, axes, layers, self._noise_planes(name, product), report)

    def _noise_planes(self, name: str, product: Product) -> Planes:
        planes, spectrum = self._planes(name, product), product.spectrum
        if spectrum and spectrum.correlation.size:
            binned = [step["binned"] for step in product.steps(self._store)]
            correlations = spectrum.correlation, spectrum.baseline_correlation
            return lambda: correlated(planes, *correlations, binned, list(name.encode()))
        return planes

    def _noise_names(self, product: Product) -> list[str]:
        return [noise_name(product.name, number + 1) for number in range(product.noise_maps)]

    def _write_at_common_beam(self, product: Product) -> None:
        """Write the smoothed map with its noise maps, and the spectral index, as far as the job asks for them."""
        settings, beam_arcmin = self._job.map, common_beam_arcmin(self._job, product.frequency_ghz)
        noises = self._noise_names(product) if settings.smooth_arcmin else []
        self._adjusted.smooth(product.name, product.frequency_ghz, noises, beam_arcmin)
        product = replace(product, beam_arcmin=beam_arcmin)
        axes = self._axes(product, product.frequency_ghz, product.width_ghz, product.spectrum)
        report = worst_report(product.steps(self._store), product.name)
        for name in (product.name, *noises) if settings.smooth_arcmin else ():
            about, path = {"kind": SMOOTHED if name == product.name else f"{SMOOTHED}-noise"}, f"{SMOOTHED}/{name}"
            planes = self._planes(path, product) if name == product.name else self._noise_planes(path, product)
            self._write(path, about, axes, map_layers(product.unit), planes, report)
        if settings.spectral_index:
            self._write_index(product)

    def _beam_arcmin(self, product: Product, ghz: float) -> float:
        return product.beam_arcmin or self._job.instrument.fwhm_arcmin(ghz)

    def _planes(self, name: str, product: Product) -> Planes:
        def planes() -> Iterator[np.ndarray]:
            for plane, ghz in enumerate(product.frequency_ghz):
                pixels = self._adjusted.get(name, plane)
                if product.unit == "Jy/beam":
                    pixels = pixels.copy()
                    per_kelvin = jansky_per_kelvin(ghz, beam_solid_angle_sr(self._beam_arcmin(product, ghz)))
                    for layer, power in {"map": 1, "noise": 1, "subpixel": 2, "weight": -2, "weight_white": -2}.items():
                        pixels[layer] *= per_kelvin**power
                yield pixels

        return planes

    def _write_index(self, product: Product) -> None:
        planes, seen = self._planes(f"{SMOOTHED}/{product.name}", product), np.empty(0, np.int64)
        for pixels in planes():
            seen = np.union1d(seen, pixels["pixel"])
        maps, weight, noise = np.zeros((3, product.frequency_ghz.size, seen.size), np.float32)
        hits = np.zeros(seen.size, np.int64)
        for band, pixels in enumerate(planes()):
            if not pixels.size:
                continue
            places = np.searchsorted(seen, pixels["pixel"])
            # Structure within a pixel is sampled alike in all the bands, so it leaves their ratios alone.
            maps[band, places], weight[band, places] = pixels["map"], noise_weight(pixels)
            noise[band, places] = pixels["noise"]
            hits[places] += pixels["hits"]
        if not (self._job.map.background_deg or self._job.map.anchor.file):
            maps = spectral_index.without_empty_sky(maps, weight, self._grid.positions(seen))
        correlation = spectral_index.band_correlation(noise, weight)
        effective_ghz = product.frequency_ghz + (product.spectrum.offset_ghz if product.spectrum else 0)
        places, index, error = spectral_index.fit_index(maps, weight, effective_ghz, correlation)
        fitted = np.rec.fromarrays([seen[places], index, error**-2.0, error, hits[places]], _INDEX_PIXEL)
        layers = [Layer("MAP", "", np.nan), Layer("WEIGHT", ""), HITS, Layer("ERROR", "", np.nan)]
        middle_ghz = product.frequency_ghz.mean(keepdims=True)
        axes = self._axes(product, middle_ghz, product.width_ghz * product.frequency_ghz.size)
        report = worst_report(product.steps(self._store), product.name)
        self._write(INDEX, {"kind": INDEX, "holds": f"index of {product.unit}"}, axes, layers, lambda: [fitted], report)

    def _axes(
        self, product: Product, frequency_ghz: np.ndarray, width_ghz: float, spectrum: Spectrum | None = None
    ) -> Axes:
        shape = self._grid.shape if isinstance(self._grid, FlatGrid) else None
        beam_arcmin = [self._beam_arcmin(product, ghz) for ghz in frequency_ghz]
        axes = Axes(self._grid.header(), shape, frequency_ghz.tolist(), width_ghz, beam_arcmin)
        return spectrum.describe(axes, self._job) if spectrum else axes

    def _write(
        self, name: str, about: dict[str, str], axes: Axes, layers: list[Layer], planes: Planes, report: SolverReport
    ) -> None:
        path, job = self._staging / f"{name}.fits", self._job
        history = [f"job {job.path}", *(f"{table} = {json.dumps(keys)}" for table, keys in job.resolved().items())]
        history.append(", ".join(f"{library} {version}" for library, version in versions().items()))
        cards = self._cards(axes, report) | {key.upper(): value for key, value in about.items() if key != "labels"}
        write_map(path, axes, layers, planes, cards, history)
        self._files.append({"path": f"maps/{name}.fits", "bytes": path.stat().st_size} | about)

    def _cards(self, axes: Axes, report: SolverReport) -> Cards:
        field = self._field
        cards: Cards = {
            "DIGEST": (self._digest, "of the inputs and the settings"),
            "OBJECT": ", ".join(field.sources[:20]),
            **map_cards(float(np.median(axes.beam_arcmin)), report),
            "FIRSTMJD": (field.mjd_range[0], "start of the first scan, UTC"),
            "LASTMJD": (field.mjd_range[1], "end of the last scan, UTC"),
        }
        if field.target:
            cards["TRACKED"] = (field.target, "held at the map's centre")
        return cards

    def _replace_old_files(self) -> None:
        """Move the new files into place. The old summary and maps go first, so no old file is ever beside a new one."""
        directory = self._job.output.directory
        try:
            summary_path(directory).unlink(missing_ok=True)
            for pattern in _OURS:
                for old in (directory / "maps").glob(f"{pattern}.fits"):
                    old.unlink(missing_ok=True)
            for entry in self._files:
                path = directory / entry["path"]
                path.parent.mkdir(parents=True, exist_ok=True)
                (self._staging / entry["path"].removeprefix("maps/")).replace(path)
        except OSError as error:
            raise write_error(directory / "maps", error) from error
        for folder in ("splits", "noise", "terms", "lines", f"{SMOOTHED}/noise", SMOOTHED):
            with suppress(OSError):
                (directory / "maps" / folder).rmdir()
