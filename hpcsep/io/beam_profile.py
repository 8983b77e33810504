"""A beam's radial profile, as a text file."""

import warnings
from pathlib import Path

import numpy as np

from hpcsep.errors import JobError

PROFILE_FORM = (
    "Give two columns, the radius in arcmin and the linear response; or Oslo's beam.txt, with beam_r.txt beside it."
)


def read_beam_profile(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Read a beam's profile, and return the radii in arcmin and the linear response at each.

    A file of one column holds the response alone, and NAME_r.txt beside it holds the radii in degrees.
    """
    try:
        columns = _numbers(path)
        if len(columns) == 1:
            columns = np.array([60 * _numbers(path.with_stem(f"{path.stem}_r"))[0], columns[0]])
        if len(columns) != 2:
            raise ValueError(f"it has {len(columns)} columns")
    except (OSError, ValueError, UserWarning) as error:
        raise JobError(f"Cannot read the beam profile {path}: {str(error).rstrip('.')}. {PROFILE_FORM}") from None
    return columns[0], columns[1]


def _numbers(path: Path) -> np.ndarray:
    with warnings.catch_warnings(action="error", category=UserWarning):  # as NumPy tells of an empty file
        return np.loadtxt(path.read_text(encoding="utf-8-sig").replace(",", " ").splitlines(), ndmin=2).T
