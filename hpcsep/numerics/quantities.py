"""Users' arrays, with whatever units and masks they carry, as plain NumPy arrays."""

from typing import Any

import numpy as np

_NUMBERS = (bool, int, float, np.generic)


def plain(values: Any, unit: str | None, name: str, fill: Any = np.nan) -> np.ndarray:
    """Return `values` as a plain array in `unit`, with `fill` where they were masked.

    `values` may be a number, an array, an astropy Quantity or Column, a masked one of these, or nested lists of them.
    Numbers without a unit are taken to be in `unit` already. "" asks for a pure number, so that percent is converted,
    and None takes any unit as it stands. `name` is the argument's name, for the error if the unit does not convert.

    The dtype is kept where it can hold `fill`, and an array that needs no change is not copied.
    """
    if isinstance(values, list | tuple):
        if all(isinstance(each, _NUMBERS) for each in values):
            return np.asarray(values)
        rows = [plain(each, unit, name, fill) for each in values]
        if len({row.shape for row in rows}) > 1:
            raise ValueError(f"the rows of {name} should have one shape, not {sorted({row.shape for row in rows})}")
        return np.array(rows)

    own_unit = unit_of(values)
    numbers, mask = _unmasked(values)
    if own_unit is not None and unit is not None:
        numbers = _converted(numbers, own_unit, unit, name)
    if not np.any(mask):
        return numbers
    if values is np.ma.masked:  # This constant is a float, which would spoil a list of flags or of pixels.
        return np.asarray(fill)
    filled = numbers.astype(np.promote_types(numbers.dtype, _least_type(fill, numbers.dtype)))
    np.copyto(filled, fill, casting="unsafe", where=mask)
    return filled


def plain_number(value: Any, unit: str | None, name: str) -> float:
    """Return one number in `unit`, converted as by `plain`. A masked one becomes NaN."""
    number = plain(value, unit, name)
    if number.size != 1 or number.dtype.kind not in "biuf":
        raise ValueError(f"{name} should be one number, not {value!r}")
    return float(number.item())


def unit_of(values: Any) -> Any:
    """Return the astropy unit that `values` carry, or the first that a list's rows carry, or else None."""
    if isinstance(values, list | tuple):
        return next((unit for unit in map(unit_of, values) if unit is not None), None)
    unit = getattr(values, "unit", None)
    if unit is None and isinstance(values, np.ma.MaskedArray):  # numpy.ma hides the unit of a Quantity that it wraps.
        unit = getattr(values.data, "unit", None)
    return unit if hasattr(unit, "is_equivalent") else None


def _unmasked(values: Any) -> tuple[np.ndarray, Any]:
    """The bare numbers, and the mask or False."""
    if isinstance(values, np.ma.MaskedArray):
        return np.asarray(values.data), np.ma.getmask(values)
    if hasattr(values, "unmasked"):  # astropy's Masked
        return np.asarray(values.unmasked), values.mask
    if hasattr(values, "uncertainty") and hasattr(values, "mask"):  # astropy's NDData
        return np.asarray(values.data), False if values.mask is None else values.mask
    return np.asarray(values), False


def _least_type(fill: Any, dtype: np.dtype) -> np.dtype:
    """A type that holds `fill`. Whole numbers that must take a NaN become doubles, so that they keep their digits."""
    least = np.min_scalar_type(fill)
    return np.dtype(float) if least.kind == "f" and dtype.kind != "f" else least


def _converted(numbers: np.ndarray, own_unit: Any, unit: str, name: str) -> np.ndarray:
    if own_unit == unit:
        return numbers
    try:
        converted = np.asarray(own_unit.to(unit, numbers))
    except (TypeError, ValueError):
        wanted = f"in {unit}, or a unit that converts to it" if unit else "a pure number"
        found = f"in {own_unit}" if str(own_unit) else "dimensionless"
        raise ValueError(f"{name} should be {wanted}, but it is {found}") from None
    return converted.astype(numbers.dtype, copy=False) if numbers.dtype.kind == "f" else converted
