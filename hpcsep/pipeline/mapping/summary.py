"""The figures and warnings of a run, at a size that does not grow with the number of scans."""

from typing import Any

import numpy as np

from hpcsep.mapmaking.grid import FlatGrid, Grid
from hpcsep.pipeline.mapping.hours import OUTLIERS, USED, Hours
from hpcsep.pipeline.mapping.loading import OFF_GRID
from hpcsep.pipeline.mapping.null_tests import failure_warning, null_test
from hpcsep.pipeline.mapping.products import Product
from hpcsep.pipeline.mapping.scan_weights import downweighted_scans, downweighting_warnings
from hpcsep.pipeline.mapping.selection import MappedUnits
from hpcsep.pipeline.mapping.solving import worst_report
from hpcsep.pipeline.mapping.splits import Split
from hpcsep.pipeline.mapping.tracks import FROZEN, NEAR_PLANET
from hpcsep.store.checkpoints import PlaneStore

_MOST_LISTED = 50
_MOST_NAMED = 5
_NOTABLE_OFF_GRID = 0.05
_NOTABLE_UNCROSSED = 0.5
_NOTABLE_OUTLIERS = 0.05


def summarise(
    selection: MappedUnits,
    grid: Grid,
    products: list[Product],
    store: PlaneStore,
    hours: Hours,
    unreadable: dict[str, str],
) -> dict[str, Any]:
    """Gather the figures and warnings of the solved planes into the content of `maps/summary.json`.

    `unreadable` gives the reason for each Level-2 file that was left out. The time of the outliers is moved out of the
    used time in `hours`. docs/mapmaking.md lists the keys, of which the caller adds a few.
    """
    steps, field = products[0].steps(store), selection.field
    report = worst_report([step for product in products for step in product.steps(store)])
    slowest = max(steps, key=lambda step: step["history"][-1:])
    listed = sorted(unreadable.items())[:_MOST_LISTED]
    for step in steps:
        for feed, seconds in step.get("outlier_seconds", {}).items():
            hours.move(USED, OUTLIERS, int(feed), seconds / len(steps))
    summary = {
        "map": f"maps/{products[0].name}.fits",
        "unit": products[0].unit,
        "sources": field.sources[:_MOST_LISTED],
        "mjd_range": field.mjd_range,
        "n_scans": np.unique(selection.unit_scan).size,
        "n_units": selection.unit_scan.size,
        "grid": _describe(grid) | {"track": field.target},
        "solver": vars(report) | {"converged": report.converged, "history": slowest["history"]},
        "hours": hours.to_json(),
        "downweighted": downweighted_scans(steps, selection),
        "unset_cuts": selection.unset_cuts,
        "unreadable": {"count": len(unreadable), "files": [{"level2": name, "reason": why} for name, why in listed]},
        "depth_k": _median(steps, "depth_k"),
        "white_depth_k": _median(steps, "white_depth_k"),
        "gradient_error_k": _median(steps, "gradient_error_k"),
        "uncrossed_share": _median(steps, "uncrossed_share"),
        "planes": {"frequency_ghz": products[0].frequency_ghz.tolist()}
        | {key: [step.get(key) for step in steps] for key in ("depth_k", "pixels", "hits", "binned", "ground_rms_k")},
        "splits": {
            split.name: _null_test(split, steps, selection, products[0].frequency_ghz.tolist())
            for split in selection.splits
        },
        "noise_power": _mean_noise_power(steps),
    }
    warnings = _warnings(summary, hours)
    if field.smeared:
        warnings.append(f'The source moves across this map. Set map.track = "{field.smeared}" to follow it, or "none".')
    if field.mixed:
        names = ", ".join(field.sources[:_MOST_NAMED]) + ", ..." * (len(field.sources) > _MOST_NAMED)
        warnings.append(f'This map mixes the sources {names}. Choose with input.sources; "*" takes them all.')
    return summary | {"warnings": warnings}


def _describe(grid: Grid) -> dict[str, Any]:
    common = {"frame": grid.frame, "center_deg": grid.center_deg, "pixel_arcmin": grid.pixel_arcmin}
    if isinstance(grid, FlatGrid):
        return common | {"projection": grid.projection, "shape": grid.shape}
    return common | {"projection": "healpix", "nside": grid.nside}


def _median(steps: list[dict[str, Any]], key: str) -> float:
    return float(np.median([step[key] for step in steps if key in step]))


def _null_test(
    split: Split, steps: list[dict[str, Any]], selection: MappedUnits, frequency_ghz: list[float]
) -> dict[str, Any]:
    seconds = np.bincount(split.unit_part, selection.scans["seconds"][selection.unit_scan], len(split.parts))
    if split.right_step:
        seconds = (seconds + np.roll(seconds, split.right_step)) / 2
    parts = zip(split.parts.items(), seconds, strict=True)
    return {
        "parts": {part: {"holds": meaning, "hours": total / 3600} for (part, meaning), total in parts},
    } | null_test([step["nulls"][split.name] for step in steps], frequency_ghz)


def _mean_noise_power(steps: list[dict[str, Any]]) -> dict[str, list[float]]:
    spectra = [step["noise_power"] for step in steps if "noise_power" in step]
    scales = max((each["scale_arcmin"] for each in spectra), key=len)
    means = {
        key: [float(np.mean([each[key][i] for each in spectra if len(each[key]) > i])) for i in range(len(scales))]
        for key in ("power", "white_power")
    }
    return {"scale_arcmin": scales, "power_k2_arcmin2": means["power"], "white_k2_arcmin2": means["white_power"]}


def _warnings(summary: dict[str, Any], hours: Hours) -> list[str]:
    solver, unreadable, warnings = summary["solver"], summary["unreadable"], []
    if not solver["converged"]:
        warnings.append(
            f"The destriper did not converge ({solver['reason']}): the residual is {solver['residual']:.2g} after "
            f"{solver['iterations']} iterations. Raise destriper.max_iterations."
        )
    if unreadable["count"]:
        warnings.append(f"Level-2 files left out: {unreadable['count']}. {unreadable['files'][0]['reason']}")
    if (share := hours.of(OFF_GRID) / (hours.of(OFF_GRID) + hours.of(USED))) > _NOTABLE_OFF_GRID:
        warnings.append(f"{share:.0%} of the good samples are off the grid. See map.center_deg and map.size_deg.")
    if (share := hours.of(OUTLIERS) / (hours.of(OUTLIERS) + hours.of(USED))) > _NOTABLE_OUTLIERS:
        warnings.append(
            f"{share:.0%} of the good samples disagree with the other scans and were left out. If the sky itself "
            "moves or varies, set map.track, or destriper.reject_outliers = false."
        )
    warnings += downweighting_warnings(summary["downweighted"])
    if hours.of(FROZEN):
        warnings.append(
            f"The recorded pointing froze for {3600 * hours.of(FROZEN):.3g} feed-seconds, which are left out."
        )
    for cause in hours.losses:
        if cause.startswith(NEAR_PLANET):
            warnings.append(
                f"{cause.removeprefix(NEAR_PLANET)} crossed the field, and {3600 * hours.of(cause):.3g} feed-seconds "
                "near it are left out. Its sidelobes may reach further: see map.planet_mask_beams, and map.track."
            )
    if empty := summary["planes"]["pixels"].count(0):
        warnings.append(f"{empty} of the {len(summary['planes']['pixels'])} planes hold no data.")
    for cut in summary["unset_cuts"]:
        warnings.append(
            f"{cut['hours']:.3g} feed-hours in the map would fail the usual cut on {cut['cause']}. "
            f"Set {cut['key']} = {cut['usual']} to drop them."
        )
    if summary["uncrossed_share"] > _NOTABLE_UNCROSSED and not all(summary["planes"]["binned"]):
        warnings.append(
            f"The scans do not cross in {summary['uncrossed_share']:.0%} of the map (see CROSSLINK), so errors there "
            "run along them in stripes. Take errors from map.noise_maps, or add scans at another angle."
        )
    if summary["gradient_error_k"] > summary["depth_k"]:
        warnings.append(
            f"The gradient across the map is poorly known: it adds about {1e3 * summary['gradient_error_k']:.3g} mK "
            "rms that WEIGHT leaves out. Fit a plane along with your sources, or add scans at another angle. If "
            "weather is the cause, the noise maps can also understate a wide aperture's error by a third."
        )
    for name, test in summary["splits"].items():
        if warning := failure_warning(name, test):
            warnings.append(warning)
    return warnings
