"""The spectra of several fields as one result, if they may be combined."""

from itertools import combinations
from typing import Any

from hpcsep.analysis.spectra.limits import Spectrum, combine_spectra
from hpcsep.analysis.spectrum_tables import Table, spherical_table
from hpcsep.errors import JobError
from hpcsep.numerics.astrometry import separation_deg

Fields = dict[str, tuple[Spectrum, dict[str, Any]]]  # by name: each spectrum, and its table's metadata if it has any
_UNLIKE_REDSHIFTS = 0.05


def combined_table(fields: Fields) -> Table:
    """The weighted mean of the fields, with its limits. It carries the warnings of every field and of its cube."""
    warnings = [
        f"{name}: {text}"
        for name, (_, meta) in fields.items()
        for text in (*meta.get("map_warnings", []), *meta.get("warnings", []))
    ]
    warnings = [text for text in warnings if "upper limit is negative" not in text]  # the mean has limits of its own
    for (first, (one, a)), (second, (other, b)) in combinations(fields.items(), 2):
        _require_alike(first, a, second, b)
        if one.power.tolist() == other.power.tolist():
            raise JobError(f"{first} and {second} are the same spectrum. Give each field once.")
        if abs(a.get("redshift", 0) - b.get("redshift", a.get("redshift", 0))) > _UNLIKE_REDSHIFTS and "redshift" in a:
            warnings.append(f"{first} is at z = {a['redshift']:.2f}, and {second} at z = {b['redshift']:.2f}.")
        elif _overlap(a.get("field"), b.get("field")):
            warnings.append(
                f"{first} and {second} cover the same sky, but are taken as independent, so the errors are too small "
                "if they share data or detect the sky. Map them together instead."
            )
    try:
        combined = combine_spectra([spectrum for spectrum, _ in fields.values()])
    except ValueError as error:
        raise JobError(f"{' and '.join(fields)} cannot be combined. {error}") from None
    columns, meta = spherical_table(combined)
    meta["fields"] = {
        name: {"chi2_of_zero": spectrum.chi2_of_zero, "bins": spectrum.k.size} | spectrum.mean_k_power()
        for name, (spectrum, _) in fields.items()
    }
    return columns, meta | {"warnings": [*warnings, *meta["warnings"]]}


def _require_alike(first: str, a: dict[str, Any], second: str, b: dict[str, Any]) -> None:
    for key in ("cosmology", "rest_ghz"):
        if len({meta["settings"][key] for meta in (a, b) if "settings" in meta}) > 1:
            raise JobError(f"{first} and {second} differ in spectrum.{key}. Measure them with the same.")


def _overlap(a: dict[str, Any] | None, b: dict[str, Any] | None) -> bool:
    return bool(a and b and separation_deg(*a["center_deg"], *b["center_deg"]) < max(a["radius_deg"], b["radius_deg"]))
