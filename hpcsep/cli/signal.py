"""The commands that measure the signal loss and the CO power spectrum."""

import hpcsep
from hpcsep.cli.common import JobFile, Overrides, ranks


def transfer(job_file: JobFile, overrides: Overrides = None) -> None:
    """Measure the signal loss by injecting a sky into the raw data."""
    with ranks() as (team, progress):
        import numpy as np

        table = hpcsep.transfer(job_file, team, overrides=overrides, progress=progress)
        if "power" in table.columns:
            progress.say(f"The median bin keeps {np.nanmedian(table['power']):.1%} of its power.")
            return
        progress.say("wavelength [arcmin]  amplitude kept, as a mean over the bands")
        measured = np.isfinite(table["amplitude"])
        for scale in np.unique(table["scale"][measured]):
            progress.say(f"{scale:19.1f}  {table['amplitude'][measured & (table['scale'] == scale)].mean():.3f}")


def spectrum(job_file: JobFile, overrides: Overrides = None) -> None:
    """Measure the CO power spectrum from cross-spectra of a split."""
    with ranks() as (team, progress):
        table = hpcsep.spectrum(job_file, team, overrides=overrides, progress=progress)
        progress.say("k [1/Mpc]  P [uK2 Mpc3]      error  response")
        for row in zip(*(table[name] for name in ("k", "power", "error", "response")), strict=True):
            progress.say("{:9.3f}  {:12.3g}  {:9.3g}  {:8.2f}".format(*row))
        progress.say(f"Chi-square against zero: {table.meta['chi2_of_zero']:.1f} for {table['k'].size} bins.")
