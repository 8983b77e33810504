"""Files of gain priors: our own JSON, and COMAP's Cf_prior HDF5."""

from dataclasses import asdict, dataclass
from pathlib import Path

import h5py
import numpy as np

from hpcsep.errors import JobError
from hpcsep.io.atomic import read_editable_json, write_json

_FORMAT = ("hpcsep-priors", 1)
_COMAP_RATE_HZ = 50.0

Law = tuple[float, float]  # power at 1 Hz, as |DFT|² / N, and slope


@dataclass(frozen=True)
class StoredPrior:
    """The power spectrum of one feed's gain, as power laws of (power at 1 Hz, slope).

    `total` is the sum of what the sidebands have in common (`shared`) and what each has alone (`own`). The powers hold
    at `sample_rate_hz`.
    """

    sample_rate_hz: float
    total: Law
    shared: Law | None = None  # COMAP's priors are not split into a shared part and each sideband's own
    own: Law | None = None
    scans: int = 0  # how many it was fitted on
    added: bool = False  # for a feed that first came with later files

    def __post_init__(self) -> None:
        for power, slope in filter(None, (self.total, self.shared, self.own)):
            if not (0 <= power < np.inf and -6 <= slope <= 0 and 0 < self.sample_rate_hz < np.inf):
                raise ValueError(f"a power of {power}, a slope of {slope} and a rate of {self.sample_rate_hz}")


def write_priors(path: Path, priors: dict[int, StoredPrior], *, replace: bool = True) -> None:
    """Write the priors of each feed as JSON. Without `replace` an existing file is kept."""
    write_json(path, *_FORMAT, {"feeds": {feed: asdict(priors[feed]) for feed in sorted(priors)}}, replace=replace)


def read_priors(path: Path) -> dict[int, StoredPrior]:
    """Read the priors by feed number, from either kind of file. An unusable file raises `JobError`."""
    try:
        if not path.is_file():
            raise ValueError("there is no such file")
        if h5py.is_hdf5(path):
            return _read_comap(path)
        content, is_altered = read_editable_json(path, *_FORMAT)
        if content is None:
            raise ValueError("it is neither an hpcsep file of priors nor HDF5, or is damaged")
        if is_altered:
            raise ValueError(
                "it is damaged, since it differs from its checksum (if you edited it, remove that last key)"
            )
        return {int(feed): StoredPrior(**fields) for feed, fields in content["feeds"].items()}
    except (OSError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise JobError(
            f"Cannot use the priors in {path}: {error}. Put back a copy from the output's priors/ folder, give COMAP's "
            "Cf_prior file, or fit them anew with `hpcsep priors --refit`."
        ) from error


def _read_comap(path: Path) -> dict[int, StoredPrior]:
    with h5py.File(path, "r", locking=False) as file:
        columns = [np.asarray(file[f"{name}_prior"], float).tolist() for name in ("sigma0", "fknee", "alpha")]
    return {
        feed: StoredPrior(_COMAP_RATE_HZ, (sigma**2 * knee_hz**-slope, slope))
        for feed, (sigma, knee_hz, slope) in enumerate(zip(*columns, strict=True), 1)
        if sigma > 0 and knee_hz > 0
    }
