"""Comparing the maps of runs with and without an injected sky. Each table comes with what describes it."""

from functools import lru_cache
from typing import Any

import numpy as np

from hpcsep.analysis import crossing
from hpcsep.analysis.cleaned_parts import Cleaner
from hpcsep.analysis.flat_map import Box, FlatMap, main_map
from hpcsep.analysis.injected_sky import IdealMap
from hpcsep.analysis.spectra.binning import Cylinder
from hpcsep.analysis.spectra.cross import Cells
from hpcsep.analysis.spectra.rings import ring_bins
from hpcsep.analysis.spectra.transfer import RatioSums, cube_sums, map_sums
from hpcsep.errors import HpcsepError
from hpcsep.io.tables import Columns, edge_columns
from hpcsep.job import Job

_AMPLITUDE = "the share of a wave's amplitude that is kept"


def _ideal(run: Job, before: FlatMap, after: FlatMap, box: Box) -> IdealMap:
    if any(after.header[key] != before.header[key] for key in ("NAXIS1", "NAXIS2", "CRPIX1", "CRVAL1", "CRVAL2")):
        raise HpcsepError(f"The injection moved the map's edges. Set map.center_deg and map.size_deg in {run.path}.")
    assert run.injection.file
    return IdealMap(run.injection.file, before, box, run.injection.scale)


def _ratio_columns(name: str, sums: list[RatioSums], label: np.ndarray, meaning: str) -> Columns:
    ratio, error = sum(sums[1:], sums[0]).ratios(label)
    return {name: (ratio, "", meaning), f"{name}_error": (error, "", "its standard error")}


def _compare_maps(run: Job, before: FlatMap, box: Box) -> RatioSums:
    with main_map(run.output.directory) as after:
        ideal = _ideal(run, before, after, box)
        weights = (before.weight(each, box) * (after.weight(each, box) > 0) for each in before.planes)
        changes = (after.kelvin(each, box) - before.kelvin(each, box) for each in before.planes)
        return map_sums(before.rings(box), zip(changes, map(ideal.plane, before.planes), weights, strict=True))


def map_table(plain: Job, injected: list[Job]) -> tuple[Columns, dict[str, Any]]:
    """Return the transfer function of a continuum map, with a row for each band and angular scale, and its metadata.

    `plain` is the finished run without a signal, and `injected` are those with one.
    """
    with main_map(plain.output.directory) as before:
        box = before.observed_box()
        sums = [_compare_maps(run, before, box) for run in injected]
    rings = before.rings(box)
    per_arcmin, cycles = rings.edges_per_arcmin, rings.cycles_per_arcmin
    edges = ring_bins(per_arcmin, plain.spectrum.bins)
    n_bins = edges.size - 1
    band, scale = np.divmod(np.arange(len(before.planes) * n_bins), n_bins)
    limits = 1 / per_arcmin[edges][scale[:, None] + np.arange(2)]
    count, total = (np.add.reduceat(rings.sums(cycles**power), edges[:-1]) for power in (0, 1))
    columns: Columns = {
        "frequency": (before.frequency_ghz[band], "GHz", "the band's centre"),
        "scale": ((count / total)[scale], "arcmin", "the wavelength of the mean wavenumber"),
    }
    columns |= edge_columns("scale", limits, "arcmin", "wavelength on the sky")
    label = np.repeat(np.arange(n_bins), np.diff(edges))[:, None] + n_bins * np.array(before.planes)
    return columns | _ratio_columns("amplitude", sums, label, _AMPLITUDE), {}


def _compare_cubes(run: Job, before: crossing.Parts, box: Box, cleaner: Cleaner) -> tuple[Cells, RatioSums, RatioSums]:
    with crossing.open_parts(run.output.directory, before.split) as solved, cleaner.cleaned(solved, before) as after:
        ideal, planes = (
            lru_cache(maxsize=1)(_ideal(run, before.whole, after.whole, box).plane),
            crossing.chosen_planes(run),
        )

        def change(part: int, plane: int, box: Box) -> np.ndarray:
            seen = after.maps[part].weight(plane, box) > 0
            return seen * (after.kelvin(part, plane, box) - before.kelvin(part, plane, box))

        with (
            before.modes(planes, box, change) as found,
            before.modes(planes, box, lambda _part, plane, _box: ideal(plane)) as given,
        ):
            return cube_sums(found, given, run.beam_arcmin, run.bands.width_ghz)


def cube_table(plain: Job, injected: list[Job]) -> tuple[Columns, dict[str, Any]]:
    """Return the transfer function of a cube, and its metadata. The arguments are those of `map_table`.

    It has a row for each bin of k across and along the line of sight.
    """
    cleaner = Cleaner(plain)
    with crossing.open_parts(plain.output.directory, plain.map.splits[0]) as solved, cleaner.cleaned(solved) as before:
        box = before.whole.observed_box()
        cells, power, amplitude = zip(*(_compare_cubes(run, before, box, cleaner) for run in injected), strict=True)
    bins, scales = Cylinder.of(cells[0], plain.spectrum.bins), crossing.scales_of(plain)
    columns = edge_columns("k_perp", scales.across(bins.per_arcmin), "1/Mpc", "wavenumber on the sky")
    columns |= edge_columns("k_par", scales.along(bins.per_ghz), "1/Mpc", "wavenumber along the line of sight")
    columns |= _ratio_columns("power", list(power), bins.label, "the share of the cross-power that is kept")
    columns |= _ratio_columns("amplitude", list(amplitude), bins.label, _AMPLITUDE)
    columns |= edge_columns("cycles_per_arcmin", bins.per_arcmin, "1/arcmin", "k_perp without a cosmology")
    columns |= edge_columns("cycles_per_ghz", bins.per_ghz, "1/GHz", "k_par without a cosmology")
    return columns, vars(scales) | {"split": before.split, "cosmology": plain.spectrum.cosmology}
