"""What is done to the solved planes before they are written: their zero level is set, and their beams are matched."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.analysis.pixel_geometry import PixelGeometry
from hpcsep.analysis.smoothing import Smoother
from hpcsep.analysis.zero_level import AnchorFit, BackgroundFit, NoOverlap, OutsideMap, inside_regions
from hpcsep.errors import JobError
from hpcsep.io.atomic import write_error
from hpcsep.io.sky_image import SkyImage, read_sky_image
from hpcsep.job import Job
from hpcsep.mapmaking import statistics
from hpcsep.mapmaking.finishing import noise_weight, set_weight
from hpcsep.mapmaking.grid import FlatGrid, Grid
from hpcsep.model.constants import FWHM_PER_SIGMA
from hpcsep.model.spectral_axis import SpectralAxis
from hpcsep.numerics.astrometry import galactic_to_icrs, icrs_to_galactic
from hpcsep.pipeline.mapping.solving import plane_name
from hpcsep.store.checkpoints import PlaneStore

SMOOTHED = "smoothed"
_LEAST_ANCHOR_BEAMS = 3.0
_MOST_DRAWS_FOR_WEIGHTS = 8
_NOTABLE_UNTIED = 0.05
_SUNKEN_SIGMAS = -3.0  # Noise alone would put the faintest tenth of the pixels below -1.3σ.


def read_anchor(job: Job) -> tuple[SkyImage, float]:
    """Read the outside map that `map.anchor` names, and return it with its FWHM in arcmin.

    Raises `JobError` if its unit, frequency or beam is unknown, or if its beam is too narrow.
    """
    anchor = job.map.anchor
    assert anchor.file
    try:
        stated = {"layer": anchor.layer, "unit": anchor.unit, "frame": anchor.frame}
        image = read_sky_image(anchor.file, anchor.frequency_ghz, **stated)
    except JobError as error:
        keys = "map.anchor.frequency_ghz, unit, layer and frame"
        raise JobError(f"{error} If its header lacks something, {keys} in {job.path} can say it.") from None
    beam_arcmin = anchor.beam_arcmin or image.beam_arcmin
    lacking = {"unit": not image.unit, "frequency_ghz": image.frequency_ghz is None, "beam_arcmin": not beam_arcmin}
    if unknown := [f"map.anchor.{key}" for key, is_lacking in lacking.items() if is_lacking]:
        raise JobError(f"The header of {anchor.file} does not say enough. Set {' and '.join(unknown)} in {job.path}.")
    assert beam_arcmin
    least = _LEAST_ANCHOR_BEAMS * max(job.instrument.fwhm_arcmin(job.bands.start_ghz), job.map.pixel_arcmin)
    if beam_arcmin < least:
        raise JobError(
            f"The beam of {anchor.file} is {beam_arcmin:.3g}′, and map.anchor needs at least {least:.3g}′. "
            "Smooth it, or correct map.anchor.beam_arcmin."
        )
    return image, beam_arcmin


def common_beam_arcmin(job: Job, frequency_ghz: np.ndarray) -> float:
    """Return the FWHM that planes at these frequencies are smoothed to: the job's choice, or else the widest beam."""
    widest, wanted = max(job.instrument.fwhm_arcmin(ghz) for ghz in frequency_ghz), job.map.smooth_arcmin
    if not isinstance(wanted, float):
        return widest
    if wanted < 0.999 * widest:
        raise JobError(
            f"map.smooth_arcmin = {wanted:g} in {job.path} is narrower than the widest beam, {widest:.4g}′. "
            'Give the FWHM that the maps are to have, or "common".'
        )
    return wanted


def check_settings(job: Job) -> None:
    """Refuse settings for the zero level and the smoothing that would otherwise fail only after the solve."""
    if (job.map.anchor.file or job.map.background_deg) and job.goal.is_spectral:
        raise JobError(
            f"A cube has no continuum to set the level of. Remove map.anchor and map.background_deg from {job.path}."
        )
    if job.map.anchor.file:
        read_anchor(job)
    if job.map.smooth_arcmin:
        common_beam_arcmin(job, SpectralAxis.of(job.bands).centres_ghz)


class AdjustedPlanes:
    """The planes of a store, in K. Those that are changed here wait in a scratch folder, so memory holds only a few."""

    def __init__(self, job: Job, grid: Grid, store: PlaneStore, scratch: Path) -> None:
        self._job, self._grid, self._store, self._scratch = job, grid, store, scratch
        self._changed: dict[str, Path] = {}
        self.warnings: list[str] = []

    def get(self, name: str, plane: int) -> np.ndarray:
        """Return the observed pixels of one plane of the map `name`, with any changes that were made here."""
        key = plane_name(name, plane)
        return np.load(self._changed[key]) if key in self._changed else self._store.get(key)

    def _put(self, name: str, plane: int, pixels: np.ndarray) -> None:
        path = self._changed.setdefault(plane_name(name, plane), self._scratch / f"{len(self._changed)}.npy")
        try:
            self._scratch.mkdir(parents=True, exist_ok=True)
            np.save(path, pixels)
        except OSError as error:
            raise write_error(path, error) from error

    def set_level(self, name: str, frequency_ghz: np.ndarray, noises: list[str], parts: list[str]) -> dict[str, Any]:
        """Set the zero level of the map `name` from the job's outside map or background region, if it has one.

        `noises` and `parts` name its noise maps and its splits' parts, which are corrected with it. Returns the
        summary's entry `zero_level`.
        """
        settings = self._job.map
        if not (settings.anchor.file or settings.background_deg):
            self._warn_of_sunken_sky(name, frequency_ghz.size // 2)
            return {"from": "typical sky"}
        anchor = read_anchor(self._job) if settings.anchor.file else None
        what = f"The outside map {settings.anchor.file}" if anchor else "The region map.background_deg"
        fits: list[dict[str, Any]] = []
        fault = ""
        for plane, ghz in enumerate(frequency_ghz):
            pixels, figures = self.get(name, plane), dict[str, Any]()
            try:
                if pixels.size:
                    fit, figures = self._level_fit(pixels, plane_name(name, plane), ghz, anchor)
                    figures["shift_k"] = self._apply_level(fit.correction, pixels, name, plane, noises, parts)
            except NoOverlap as error:
                fault = f"{what} {error}"
            fits.append(figures)
        if not any(fits):
            where = f"The map is centred on {list(self._grid.center_deg)} ({self._grid.frame})"
            raise JobError(f"{fault}. {where}. Correct it in {self._job.path}.")
        if fault:
            self.warnings.append(f"{fault} in some planes, so their level is arbitrary.")
        if anchor:
            self._warn_of_anchor(what, anchor[0], [each for each in fits if each])
        keys = dict.fromkeys(key for each in fits for key in each)
        return {"from": "anchor" if anchor else "background"} | {key: [each.get(key) for each in fits] for key in keys}

    def _level_fit(
        self, pixels: np.ndarray, step: str, ghz: float, anchor: tuple[SkyImage, float] | None
    ) -> tuple[AnchorFit | BackgroundFit, dict[str, Any]]:
        grid = self._grid
        where = PixelGeometry(grid.header(), grid.shape[1] if isinstance(grid, FlatGrid) else 0, pixels["pixel"])
        positions = grid.positions(pixels["pixel"])
        if anchor is None:
            lon_lat = where.lon_deg, where.lat_deg
            if self._job.map.background_frame not in (None, grid.frame):
                lon_lat = galactic_to_icrs(*lon_lat) if where.is_galactic else icrs_to_galactic(*lon_lat)
            inside = inside_regions(*lon_lat, self._job.map.background_deg)
            background = BackgroundFit(pixels["map"], pixels["weight"], positions, inside)
            return background, {"pixels": int(inside.sum()), "gradients": background.n_gradients}
        gradient_error_k = self._store.figures_of(step).get("gradient_error_k", 0.0)
        fit = AnchorFit(self._outside_map(*anchor, ghz), where, positions, pixels, gradient_error_k)
        return fit, {"error_k": fit.level_error_k, "untied_share": fit.untied_share, "disagreement": fit.disagreement}

    def _outside_map(self, image: SkyImage, beam_arcmin: float, ghz: float) -> OutsideMap:
        settings = self._job.map.anchor
        assert image.frequency_ghz is not None
        nearest = int(np.argmin(np.abs(image.frequency_ghz - ghz)))
        scale = float((ghz / image.frequency_ghz[nearest]) ** settings.index)
        variance = (beam_arcmin**2 - self._job.instrument.fwhm_arcmin(ghz) ** 2) / FWHM_PER_SIGMA**2
        variance += image.pixel_arcmin**2 / 6 - self._grid.pixel_arcmin**2 / 12  # interpolation and binning smooth too
        return OutsideMap(
            lambda ra_deg, dec_deg: scale * image.sample(ra_deg, dec_deg)[nearest],
            float(np.sqrt(variance)),
            scale * settings.noise_k,
            settings.relative_error,
        )

    def _apply_level(
        self,
        correction: Callable[[np.ndarray, int | None], np.ndarray],
        pixels: np.ndarray,
        name: str,
        plane: int,
        noises: list[str],
        parts: list[str],
    ) -> float:
        """Correct one plane with its noise maps and parts, and return the weighted mean of what the map gained."""
        added = correction(pixels["map"], None)
        pixels["map"] += added
        for number, each in enumerate(noises, 1):
            noise = self.get(each, plane)
            noise["map"] += correction(noise["map"], number)
            self._put(each, plane, noise)
        if self._job.map.anchor.file and pixels["noise"].any():  # The large scales' share of the error has changed.
            pixels["noise"] += correction(pixels["noise"], 0)
            draws = [self.get(each, plane)["map"] for each in noises[:_MOST_DRAWS_FOR_WEIGHTS]] or [pixels["noise"]]
            set_weight(pixels, statistics.true_weight(pixels["weight_white"], np.array(draws)))
            for each in noises:
                noise = self.get(each, plane)
                noise["weight"] = pixels["weight"]
                self._put(each, plane, noise)
        self._put(name, plane, pixels)
        for each in parts:  # All get the map's own correction, so that their differences remain null tests.
            if (part := self.get(each, plane)).size:
                places = np.searchsorted(pixels["pixel"], part["pixel"])
                part["map"] += added[places]
                part["map"] += np.average(pixels["map"][places] - part["map"], weights=part["weight"])
                self._put(each, plane, part)
        return float(np.average(added, weights=pixels["weight"]))

    def _warn_of_sunken_sky(self, name: str, plane: int) -> None:
        if self._job.goal.is_spectral or not (pixels := self.get(name, plane)).size:
            return
        gradient_error_k = self._store.figures_of(plane_name(name, plane)).get("gradient_error_k", 0.0)
        if np.quantile(pixels["map"] / np.sqrt(1 / pixels["weight"] + gradient_error_k**2), 0.1) < _SUNKEN_SIGMAS:
            self.warnings.append(
                f"Emission fills this field, so its zero level is arbitrary: a tenth of it reads below "
                f"{1e3 * np.quantile(pixels['map'], 0.1):.3g} mK. Set map.background_deg or map.anchor.file."
            )

    def _warn_of_anchor(self, what: str, image: SkyImage, fits: list[dict[str, Any]]) -> None:
        self.warnings += [f"{what}: {note}." for note in image.notes]
        if ratios := [each["disagreement"] for each in fits if each["disagreement"] is not None]:
            self.warnings.append(
                f"{what} disagrees with the data in {len(ratios)} of {len(fits)} planes, where its structure is "
                f"{np.median(ratios):.3g} times as strong, so the large scales are wrong. Check the unit, frequency, "
                "beam and index in [map.anchor], and the flux calibration."
            )
        if (share := max(each["untied_share"] for each in fits)) > _NOTABLE_UNTIED:
            self.warnings.append(
                f"{what} does not fix the level of {share:.0%} of the pixels: it is blank there, or the field is "
                "narrower than its beam."
            )

    def smooth(self, name: str, frequency_ghz: np.ndarray, noises: list[str], beam_arcmin: float) -> None:
        """Add the map `name` and its noise maps, smoothed to this FWHM, under names that begin with `SMOOTHED`/."""
        for plane, ghz in enumerate(frequency_ghz):
            pixels, lacking = self.get(name, plane), beam_arcmin**2 - self._job.instrument.fwhm_arcmin(ghz) ** 2
            smoothed: Callable[[np.ndarray], np.ndarray] = np.asarray
            if pixels.size and lacking > 1e-6 * beam_arcmin**2:
                smoothed = smoother = Smoother(self._grid, pixels["pixel"], lacking**0.5)
                pixels["map"], pixels["noise"] = smoother(pixels["map"]), smoother(pixels["noise"])
                weight = 1 / smoother.variance(1 / noise_weight(pixels))
                pixels["weight_white"] = 1 / smoother.variance(1 / pixels["weight_white"])
                pixels["subpixel"] = np.maximum(smoother.variance(pixels["subpixel"]), 0)
                if pixels["noise"].any():  # Correlated noise does not average down, and the draws tell by how much.
                    some = noises[:_MOST_DRAWS_FOR_WEIGHTS]
                    draws = [smoother(self._noise_for_weights(each, plane)) for each in some]
                    weight = statistics.true_weight(weight, np.array(draws or [pixels["noise"]]))
                set_weight(pixels, weight)
            self._put(f"{SMOOTHED}/{name}", plane, pixels)
            for each in noises:
                pixels["map"] = smoothed(self.get(each, plane)["map"])
                self._put(f"{SMOOTHED}/{each}", plane, pixels)

    def _noise_for_weights(self, name: str, plane: int) -> np.ndarray:
        """A noise map without the gradient, which WEIGHT leaves out."""
        noise = self.get(name, plane)
        return noise["map"] - statistics.tilt(noise["map"], noise["weight"], self._grid.positions(noise["pixel"]))
