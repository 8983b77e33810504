from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from hpcsep.report import charts
from tests.report.reporting import run
from tests.simulated import simulate

MARKUP = "</script><img src=x onerror=document.title='hit'>{{7*7}}$x^$"
SETTINGS = ("map.splits=half", "map.size_deg=[0.7, 0.7]", "cuts.max_tsys_k=100", "destriper.noise_draws=2")


@pytest.fixture
def no_charts(monkeypatch):
    """Leaves the charts out, since they take most of a small report's time."""
    monkeypatch.setattr(charts, "picture", lambda *_: "data:,")


@pytest.fixture(scope="session")
def troubled(tmp_path_factory):
    """A run of three files and one that is junk, with a loss at every step and markup in its names."""
    made = simulate(tmp_path_factory.mktemp("troubled") / "<b>é & co", observations=3, feeds=[1, 2, 3])
    first, second, third = made.level1
    start = made.truth.feed(2).scan_samples(1).start
    with h5py.File(first, "r+") as file:
        file["comap"].attrs["source"] = MARKUP
        file["spectrometer/tod"][0] = np.nan
        file["spectrometer/tod"][1, :, :, start + 500 : start + 600] = np.nan
    with h5py.File(second, "r+") as file:  # feed 3 gets 80 K hotter
        power = file["spectrometer/tod"][2]
        file["spectrometer/tod"][2] = power + 80 / 44 * np.median(power, axis=-1, keepdims=True)
    with h5py.File(third, "r+") as file:
        for name in ("spectrometer/features", "hk/array/frame/features"):
            file[name][...] = file[name][()] & ~(1 << 13)
    first.with_name("<i>junk\udcff.hd5").write_text("junk")
    path = run(made.job, *SETTINGS)
    return SimpleNamespace(made=made, settings=SETTINGS, markup=MARKUP, path=path, page=path.read_text())
