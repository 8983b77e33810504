"""A plot of each source's spectrum, from a table of fluxes."""

import warnings
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from hpcsep.io.atomic import whole_file
from hpcsep.io.tables import Results
from hpcsep.report.style import BLUE, CHART_STYLE, ORANGE

_ROWS, _COLUMNS = 4, 3


def _draw(axes: Axes, table: Results, row: int) -> None:
    ghz = np.array(table.meta["frequency_ghz"])
    for method, colour, shift in (("fit", BLUE, 0), ("aperture", ORANGE, 0.015 * np.ptp(ghz))):
        flux, error, index = (table[f"{method}_{column}"][row] for column in ("flux", "error", "index"))
        label = method + f": α = {index:.2f} ± {table[f'{method}_index_error'][row]:.2f}" * bool(np.isfinite(index))
        axes.errorbar(ghz + shift, flux, error, fmt="o", color=colour, markersize=3.5, label=label)
        if np.isfinite(index):
            law = (ghz / ghz.mean()) ** index
            axes.plot(ghz, law * np.nansum(flux * law / error**2) / np.nansum((law / error) ** 2), color=colour, lw=0.8)
    flags = table["flags"][row]
    axes.set_title(str(table["name"][row])[:30] + f" ({flags})" * (flags != "ok"), fontsize=9)
    axes.legend(fontsize=7, handletextpad=0)
    axes.margins(x=0.1, y=0.3)
    axes.locator_params(nbins=4)


def plot_spectra(path: Path, table: Results) -> None:
    """A PDF with a panel for each source that was measured, in the table's order."""
    rows, per_page = np.flatnonzero(np.isfinite(table["fit_flux"]).any(axis=1)), _ROWS * _COLUMNS
    with mpl.rc_context(CHART_STYLE), warnings.catch_warnings(), whole_file(path) as temporary:
        warnings.filterwarnings("ignore", "Glyph")  # A name may have letters that the font lacks.
        with PdfPages(temporary) as pages:
            for first in range(0, rows.size, per_page):
                page = Figure((8.3, 11.7))
                page.subplots_adjust(0.11, 0.07, 0.97, 0.95, wspace=0.35, hspace=0.3)
                page.supxlabel("Frequency [GHz]")
                page.supylabel("Flux density [Jy]")
                for place, row in enumerate(rows[first : first + per_page], 1):
                    _draw(page.add_subplot(_ROWS, _COLUMNS, place), table, row)
                pages.savefig(page)
