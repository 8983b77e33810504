"""From values to small PNG images, and the colour bars that explain them."""

import base64
import io
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator
from PIL import Image

from hpcsep.numerics.series import robust_sigma
from hpcsep.report.sky_frame import Tick

_LEVELS = 127  # and one for "no data": seven bits a pixel at most
_MOST_SAMPLED = 500_000
_BRIGHT_SIGMAS = 12.0


@dataclass(frozen=True)
class ColourScale:
    """Linear; or, with a `knee`, linear below it and logarithmic above."""

    palette: str
    low: float
    high: float
    knee: float = 0.0

    @classmethod
    def for_sky(cls, planes: np.ndarray) -> "ColourScale":
        """Symmetric for a map of noise; stretched for one with sources, so that both they and the noise show."""
        values = planes[np.isfinite(planes)]
        if not values.any():
            return cls("RdBu_r", -1.0, 1.0)
        peak, trough = float(values.max()), float(values.min())
        sigma = max(robust_sigma(values[:: values.size // _MOST_SAMPLED + 1]), 1e-4 * max(peak, -trough))
        if peak > max(_BRIGHT_SIGMAS * sigma, -2 * trough):
            return cls("magma", -3 * sigma, peak, 3 * sigma)
        return cls("RdBu_r", -4 * sigma, 4 * sigma)

    @classmethod
    def for_coverage(cls, planes: np.ndarray) -> "ColourScale":
        values = planes[np.isfinite(planes)]
        high = float(np.quantile(values[:: values.size // _MOST_SAMPLED + 1], 0.995)) if values.size else 0.0
        return cls("viridis", 0.0, high or 1.0)

    def share(self, values: np.ndarray) -> np.ndarray:
        """From 0 at `low` to 1 at `high`."""
        low, high, stretched = (np.arcsinh(x / self.knee) if self.knee else x for x in (self.low, self.high, values))
        return np.asarray((stretched - low) / (high - low))

    @cached_property
    def _colours(self) -> np.ndarray:
        return colormaps[self.palette](np.linspace(0, 1, _LEVELS), bytes=True)[:, :3]

    @property
    def gradient(self) -> str:
        """For CSS."""
        return ", ".join(f"#{bytes(colour).hex()}" for colour in self._colours[::6])

    @property
    def ticks(self) -> list[Tick]:
        if self.knee:
            decades = 10.0 ** np.arange(np.floor(np.log10(self.knee)) - 1, np.log10(self.high) + 1)
            values = np.array([0, *np.outer(decades, [1, 3]).ravel()])
        else:
            values = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(self.low, self.high))
        ticks: list[Tick] = []
        for value, share in zip(values, self.share(values), strict=True):
            if -1e-6 <= share <= 1 + 1e-6 and (not ticks or 100 * share > ticks[-1].percent + 14):
                ticks.append(Tick(100 * float(share), f"{value + 0.0:.6g}".replace("-", "−")))
        return ticks

    def png(self, plane: np.ndarray) -> str:
        """A data URI of a (y, x) image, with y upwards and NaN left clear."""
        levels = np.nan_to_num(1 + np.round(self.share(plane).clip(0, 1) * (_LEVELS - 1)))
        image, stream = Image.fromarray(levels[::-1].astype(np.uint8)), io.BytesIO()
        image.putpalette(bytes(3) + self._colours.tobytes())
        image.save(stream, "png", transparency=0, compress_level=3)
        return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
