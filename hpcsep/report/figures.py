"""What the studies' figures share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from hpcsep.io.atomic import whole_file

INK, TEAL, ORANGE, RED, BLUE, GREY = "#222222", "#0f8b8d", "#ec9a29", "#c1292e", "#2e5eaa", "#9a9a9a"
_STYLE = {
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
}


@contextmanager
def figure(
    path: Path, rows: int, columns: int, size_inches: tuple[float, float], widths: tuple[float, ...] | None = None
) -> Iterator[np.ndarray]:
    """Yield a flat array of `rows` × `columns` axes to draw on, and save them as a PNG at `path` on leaving.

    `widths` gives the columns' relative widths. No display is needed.
    """
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        canvas = Figure(size_inches, layout="compressed")
        yield canvas.subplots(rows, columns, squeeze=False, width_ratios=widths).ravel()
        with whole_file(path) as temporary:
            canvas.savefig(temporary, format="png", dpi=120)


def draw_map(
    axes: Axes, image: np.ndarray, pixel_arcmin: float, limits: tuple[float, float], title: str, colours: str = "RdBu_r"
) -> AxesImage:
    """Draw a (y, x) image about its centre, with east to the left as in its FITS file, and return the drawn image.

    `limits` are the values at the two ends of the matplotlib palette `colours`.
    """
    half_height, half_width = np.array(image.shape) * pixel_arcmin / 2
    extent = (half_width, -half_width, -half_height, half_height)
    palette = mpl.colormaps[colours].with_extremes(bad="#e8e8e8")
    axes.set(title=title, xlabel="East [′]")
    if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel("North [′]")
    return axes.imshow(image, palette, vmin=limits[0], vmax=limits[1], origin="lower", extent=extent)


def colour_bar(image: AxesImage, axes: Axes | list[Axes], label: str) -> None:
    """Add a labelled colour bar for `image` beside one or several axes."""
    image.figure.colorbar(image, ax=axes, label=label, shrink=0.85, pad=0.02)
