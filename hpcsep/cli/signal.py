"""The commands that measure the signal loss and the CO power spectrum."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hpcsep.cli.common import JobFile, Overrides, job_ranks
from hpcsep.parallel.progress import Progress

if TYPE_CHECKING:
    from hpcsep.job import Job


def transfer(job_file: JobFile, overrides: Overrides = None) -> None:
    """Measure the signal loss by injecting a sky into the raw data."""
    with job_ranks(job_file, overrides) as (job, team, progress):
        from hpcsep.pipeline.transfer import measure_transfer

        measure_transfer(job, team, progress)
        team.on_root(lambda: _show_transfer(job, progress))


def spectrum(job_file: JobFile, overrides: Overrides = None) -> None:
    """Measure the CO power spectrum from cross-spectra of a split."""
    with job_ranks(job_file, overrides) as (job, team, progress):
        from hpcsep.pipeline.power_spectrum import measure_spectrum

        measure_spectrum(job, team, progress)
        team.on_root(lambda: _show_spectrum(job, progress))


def _show_transfer(job: Job, progress: Progress) -> None:
    import numpy as np

    from hpcsep.io.tables import TRANSFER, read_table
    from hpcsep.pipeline.transfer import table_path
    from hpcsep.report.signal_figures import plot_transfer

    path = table_path(job)
    table = read_table(path, TRANSFER)
    plot_transfer(path.with_suffix(".png"), table)
    if job.science == "lim":
        progress.say(f"The median bin keeps {np.nanmedian(table['power']):.1%} of its power.")
    else:
        progress.say("wavelength [arcmin]  amplitude kept, as a mean over the bands")
        measured = np.isfinite(table["amplitude"])
        for scale in np.unique(table["scale"][measured]):
            progress.say(f"{scale:19.1f}  {table['amplitude'][measured & (table['scale'] == scale)].mean():.3f}")
    progress.say(f"The transfer function is in {path}, with a plot beside it.")


def _show_spectrum(job: Job, progress: Progress) -> None:
    from hpcsep.io.tables import SPECTRUM, read_table
    from hpcsep.pipeline.power_spectrum import spectrum_paths
    from hpcsep.report.signal_figures import plot_spectrum

    paths = spectrum_paths(job)
    table, cylindrical = (read_table(path, SPECTRUM) for path in paths)
    plot_spectrum(paths[0].with_name("spectrum.png"), table, cylindrical)
    progress.say("k [1/Mpc]  P [uK2 Mpc3]      error  response")
    for k, power, error, response in zip(*(table[name] for name in ("k", "power", "error", "response")), strict=True):
        progress.say(f"{k:9.3f}  {power:12.3g}  {error:9.3g}  {response:8.2f}")
    progress.say(f"Chi-square against zero: {table.meta['chi2_of_zero']:.1f} for {table['k'].size} bins.")
    if not table.meta["transfer"]:
        progress.warn("The spectrum is not corrected for the signal that the filters remove.")
    progress.say(f"The tables and a plot are in {paths[0].parent}.")
