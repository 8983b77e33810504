"""The beam against frequency, from the fits of calibrators, as lines for a job file."""

from collections import defaultdict

import numpy as np

from hpcsep.analysis.flux import Measurement
from hpcsep.numerics.calibrators import JUPITER

# Roughly how far across each calibrator is, in arcmin. Its own size adds to the fitted width.
_EXTENT_ARCMIN = {JUPITER: 0.7, "CygA": 2.0, "TauA": 5.0, "CasA": 5.0}


def measured_beam(measurements: list[Measurement]) -> tuple[str, str]:
    """The TOML text of `instrument.beam_arcmin`, and a warning that is empty unless the calibrator is resolved.

    Each band has the median, over feeds and dates, of the round beam with the fitted solid angle. Only the most compact
    calibrator that has accepted fits is used.
    """
    accepted = [(each, each.fit) for each in measurements if each.fit and not each.rejection]
    name = min((each.calibrator for each, _ in accepted), key=_EXTENT_ARCMIN.__getitem__)
    widths = defaultdict[float, list[float]](list)
    for each, fit in accepted:
        if each.calibrator == name:
            widths[each.frequency_ghz].append(float(np.sqrt(np.prod(fit.fwhm_arcmin))))
    beam = {ghz: float(np.median(widths[ghz])) for ghz in sorted(widths)}
    rows = ", ".join(f"[{ghz:.6g}, {arcmin:.4g}]" for ghz, arcmin in beam.items())
    value = f"[{rows}]" if len(beam) > 1 else f"{min(beam.values()):.4g}"
    warning = ""
    if _EXTENT_ARCMIN[name] > 0.3 * min(beam.values()):
        warning = (
            f"The measured beam includes the size of {name}, which is about {_EXTENT_ARCMIN[name]:g}′ across. "
            "Jupiter gives the beam alone."
        )
    notes = [f"The FWHM against GHz, measured on {name}. Copy these lines into a job.", *filter(None, [warning])]
    return "".join(f"# {note}\n" for note in notes) + f"[instrument]\nbeam_arcmin = {value}\n", warning
