"""One picture of a map, for a notebook."""

import io
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from hpcsep.io.map_reader import SkyMap
from hpcsep.report.sky_frame import SkyFrame
from hpcsep.report.style import CHART_STYLE
from hpcsep.report.text import clipped


class _Planes:
    """A `SkyMap` with those members of a `MapFile` that a frame is made from."""

    def __init__(self, sky: SkyMap) -> None:
        self._sky, self.header, self.frequency_ghz = sky, sky.header, sky.frequency_ghz
        self.is_healpix = sky.healpix_pixels is not None

    def plane(self, layer: str, index: int) -> np.ndarray:
        return np.asarray(getattr(self._sky, layer.lower())[index], np.float32)

    def healpix_pixels(self) -> np.ndarray | None:
        return self._sky.healpix_pixels


def preview_png(sky: SkyMap, title: str = "") -> bytes:
    """A PNG of the weighted mean of a map's planes, over the observed part of the sky, headed with `title`."""
    planes: Any = _Planes(sky)
    frame = SkyFrame.of(planes)
    total, weight = np.zeros((2, *frame.shape))
    for index in range(sky.frequency_ghz.size):
        its_weight = frame.image(planes.plane("WEIGHT", index))
        total += its_weight * frame.image(planes.plane("MAP", index))
        weight += its_weight
    mean = 1e3 * total / np.where(weight > 0, weight, np.nan)
    # The noisy rim would set the colour scale.
    deep = mean[weight > 0.2 * np.median(weight[weight > 0])] if weight.any() else np.zeros(1)
    low, high = np.quantile(deep, [0.005, 0.9995])

    first, last = sky.frequency_ghz[[0, -1]]
    band = (
        f"{first:.5g} GHz" if first == last else f"mean of {sky.frequency_ghz.size} planes, {first:.5g}–{last:.5g} GHz"
    )
    stream = io.BytesIO()
    with mpl.rc_context(CHART_STYLE | {"axes.grid": False}):
        figure = Figure((6.4, float(np.clip(5.2 / frame.aspect, 2.0, 5.2))), layout="compressed")
        axes = figure.subplots()
        palette = mpl.colormaps["magma"].with_extremes(bad="#e8e8e8")
        place: Any = {"origin": "lower", "extent": (0, 100, 0, 100), "aspect": 1 / frame.aspect}
        figure.colorbar(axes.imshow(mean, palette, vmin=low, vmax=high, **place), label=f"m{sky.unit}", pad=0.02)
        for number, axis in enumerate((axes.xaxis, axes.yaxis)):
            ticks = frame.ticks(number, 5)
            axis.set_ticks([tick.percent for tick in ticks], [tick.label for tick in ticks])
            axis.set_label_text(frame.axis_names[number])
        axes.set_title(f"{clipped(title, 40)}: {band}" if title else band)
        figure.savefig(stream, format="png", dpi=100)
    return stream.getvalue()
