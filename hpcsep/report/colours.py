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

_LEVELS = 127  # With one more for "no data", a pixel takes seven bits at most.
_MOST_SAMPLED = 500_000
_BRIGHT_SIGMAS = 12.0
_TICK_GAP_PERCENT = 22


def _label(value: float) -> str:
    return f"{float(f'{value:.3g}') + 0.0:.6g}".replace("-", "−")


@dataclass(frozen=True)
class ColourScale:
    """From `low` to `high` in a matplotlib palette. With a `knee`, it is linear below that and logarithmic above."""

    palette: str
    low: float
    high: float
    knee: float = 0.0

    @classmethod
    def for_sky(cls, planes: np.ndarray, peak: float | None = None) -> "ColourScale":
        """Symmetric for planes of noise; stretched for those with sources, so that both they and the noise show.

        `peak` is the brightest significant value, if there is one, and the scale always reaches it.
        """
        values = planes[np.isfinite(planes)]
        if not values.any():
            return cls("RdBu_r", -1.0, 1.0)
        highest, trough = float(values.max()), float(values.min())
        sigma = max(robust_sigma(values[:: values.size // _MOST_SAMPLED + 1]), 1e-4 * max(highest, -trough))
        if peak is None and highest > max(_BRIGHT_SIGMAS * sigma, -2 * trough):
            peak = highest
        if peak is not None and peak > 4 * sigma:
            return cls("magma", -3 * sigma, peak, 3 * sigma)
        return cls("RdBu_r", -4 * sigma, 4 * sigma)

    @classmethod
    def for_coverage(cls, planes: np.ndarray) -> "ColourScale":
        """From zero to all but the highest 0.5% of these weights or hits."""
        values = planes[np.isfinite(planes)]
        high = float(np.quantile(values[:: values.size // _MOST_SAMPLED + 1], 0.995)) if values.size else 0.0
        return cls("viridis", 0.0, high or 1.0)

    @property
    def noise(self) -> float:
        """The robust rms of the planes that `for_sky` made this scale for."""
        return self.knee / 3 if self.knee else self.high / 4

    def share(self, values: np.ndarray) -> np.ndarray:
        """Each value's place on the scale, from 0 at `low` to 1 at `high`."""
        low, high, stretched = (np.arcsinh(x / self.knee) if self.knee else x for x in (self.low, self.high, values))
        return np.asarray((stretched - low) / (high - low))

    @cached_property
    def colours(self) -> np.ndarray:
        """The palette as (level, 3) bytes of red, green and blue."""
        return colormaps[self.palette](np.linspace(0, 1, _LEVELS), bytes=True)[:, :3]

    @property
    def gradient(self) -> str:
        """The palette as the colours of a CSS gradient."""
        return ", ".join(f"#{bytes(colour).hex()}" for colour in self.colours[::6])

    @property
    def ticks(self) -> list[Tick]:
        """The labels of the colour bar, which include both of its ends."""
        return self.ticks_for(np.zeros(0))

    def ticks_for(self, planes: np.ndarray) -> list[Tick]:
        """`ticks`, with a sign at each end that some value of these planes lies beyond."""
        if self.knee:
            decades = 10.0 ** np.arange(np.floor(np.log10(self.knee)) - 1, np.log10(self.high) + 1)
            values = np.array([0, *np.outer(decades, [1, 3]).ravel()])
        else:
            values = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(self.low, self.high))
        below, above = "≤ " * bool(np.any(planes < self.low)), "≥ " * bool(np.any(planes > self.high))
        ticks = [Tick(0.0, below + _label(self.low))]
        for value, share in zip(values, self.share(values), strict=True):
            if ticks[-1].percent + _TICK_GAP_PERCENT < 100 * share < 100 - _TICK_GAP_PERCENT:
                ticks.append(Tick(100 * float(share), _label(value)))
        return [*ticks, Tick(100.0, above + _label(self.high))]

    def png(self, plane: np.ndarray) -> str:
        """A data URI of a (y, x) image, with y upwards and NaN left clear."""
        levels = np.nan_to_num(1 + np.round(self.share(plane).clip(0, 1) * (_LEVELS - 1)))
        image, stream = Image.fromarray(levels[::-1].astype(np.uint8)), io.BytesIO()
        image.putpalette(bytes(3) + self.colours.tobytes())
        image.save(stream, "png", transparency=0, compress_level=3)
        return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
