"""A reduced scan: the content of one Level-2 file. Each array's axes and type are declared here, once."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from hpcsep.model.records import ScanRecord

STORED_MODES = 4  # Level 2 keeps this many of a unit's gain modes, the strongest.


def _array(axes: str, dtype: str) -> Any:
    return field(metadata={"axes": tuple(axes.split()), "dtype": dtype})


def _added(axes: str, dtype: str) -> Any:
    """An array that release 0.1.0 did not have. Left out, it is zeros."""
    return field(default=None, metadata=_array(axes, dtype).metadata)


@dataclass
class ReducedScan:
    """The calibrated, cleaned time streams of one scan, for all its feeds.

    The feed axis holds the feeds whose units are done. Bands rise in frequency, while sidebands and channels keep the
    order of Level 1. With lines, the bands rise in velocity, one line after another. Every value is finite. A band's
    sample counts where `weight > 0` and its sideband's `flags` are 0. docs/output.md describes each array.
    """

    record: ScanRecord
    provenance: dict[str, Any]
    mjd: np.ndarray = _array("sample", "f8")
    feeds: np.ndarray = _array("feed", "i2")
    band_edges_ghz: np.ndarray = _array("edge", "f8")
    data_k: np.ndarray = _array("feed band sample", "f4")
    weight: np.ndarray = _array("feed band", "f8")  # 1/K² per sample, from the channels' white noise alone
    band_sideband: np.ndarray = _array("feed band", "i2")  # the sideband whose flags a band follows
    flags: np.ndarray = _array("feed sideband sample", "u1")  # SampleFlag bits
    segment: np.ndarray = _array("feed sample", "i4")  # rises at each time gap and jump; nothing may bridge a change
    ra_deg: np.ndarray = _array("feed sample", "f4")
    dec_deg: np.ndarray = _array("feed sample", "f4")
    az_deg: np.ndarray = _array("feed sample", "f4")  # as recorded: it may wrap at north
    el_deg: np.ndarray = _array("feed sample", "f4")
    gain: np.ndarray = _array("feed sideband sample", "f4")  # a fraction
    continuum_k: np.ndarray = _array("feed sideband sample", "f4")
    slope_k_per_ghz: np.ndarray = _array("feed sideband sample", "f4")
    residual_k: np.ndarray = _array("feed sideband sample", "f4")  # data less model, the plain mean over channels
    gain_to_k: np.ndarray = _array("feed sideband", "f8")  # the continuum that a gain of 1 would pass for
    frequency_ghz: np.ndarray = _array("sideband channel", "f8")
    tsys_k: np.ndarray = _array("feed sideband channel", "f4")  # 0 where there is no calibration
    channel_flags: np.ndarray = _array("feed sideband channel", "u2")  # ChannelFlag bits
    spectrum_hz: np.ndarray = _array("bin", "f8")
    spectrum_before: np.ndarray = _array("feed sideband bin", "f4")  # K², |DFT|²/N of the sideband's mean; 0 if empty
    spectrum_after: np.ndarray = _array("feed sideband bin", "f4")  # the same once the gain is subtracted
    effective_ghz: np.ndarray = _added("feed band", "f8")  # a band's effective frequency; 0 if lost or not known
    mode_shapes: np.ndarray = _added("feed mode sideband channel", "f4")  # of the gain; rms 1, or 0 if there is none

    def __post_init__(self) -> None:
        missing = [name for name in ARRAYS if getattr(self, name) is None]
        lengths: dict[str, int] = {}
        for name, declared in ARRAYS.items() if missing else ():
            lengths.update(zip(declared["axes"], np.shape(getattr(self, name)), strict=False))
        for name in missing:
            shape = [lengths.get(axis, 0) for axis in ARRAYS[name]["axes"]]
            setattr(self, name, np.zeros(shape, ARRAYS[name]["dtype"]))


ARRAYS = {item.name: item.metadata for item in fields(ReducedScan) if item.metadata}
