"""The beam that `calibrate` writes is one that a job takes."""

import tomllib
from types import SimpleNamespace

import pytest

from hpcsep.analysis.measured_beam import measured_beam
from hpcsep.job.reduce_settings import InstrumentSettings


def fitted(calibrator, ghz, fwhm_arcmin, rejection=""):
    fit = SimpleNamespace(fwhm_arcmin=fwhm_arcmin)
    return SimpleNamespace(calibrator=calibrator, frequency_ghz=ghz, fit=fit, rejection=rejection)


def test_the_most_compact_calibrator_gives_the_table():
    wide = [fitted("TauA", 27, (6, 5)), fitted("TauA", 33, (5.5, 4.5))]
    compact = [fitted("jupiter", 27, (4, 6.25)), fitted("jupiter", 33, (4, 4)), fitted("jupiter", 33, (9, 9), "bad")]
    text, warning = measured_beam(wide + compact)
    assert InstrumentSettings(**tomllib.loads(text)["instrument"]).beam_arcmin == ((27, 5), (33, 4)) and not warning

    text, warning = measured_beam(wide[:1])
    assert tomllib.loads(text)["instrument"]["beam_arcmin"] == pytest.approx(30**0.5, abs=1e-3) and "TauA" in warning
