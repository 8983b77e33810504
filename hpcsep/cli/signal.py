"""The commands that measure the signal loss, the CO power spectrum, its limit and stacks."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import hpcsep
from hpcsep.cli.common import JobFile, Overrides, ranks

if TYPE_CHECKING:
    from hpcsep.io.tables import Results
    from hpcsep.parallel.progress import Progress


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
    """Measure the CO power spectrum, from cross-spectra between the parts of a split."""
    with ranks() as (team, progress):
        table = hpcsep.spectrum(job_file, team, overrides=overrides, progress=progress)
        _show_spectrum(table, progress)
        worst = max((by_part := table.meta["median_chi2_by_part"]), key=by_part.get)
        progress.say(
            f"Pairs: {table.meta['pairs']}. Part {worst} has the highest median chi-square: {by_part[worst]:.1f}."
        )


def limit(
    fields: Annotated[
        list[Path], typer.Argument(metavar="FIELD...", help="Each field's job file, or its spherical.ecsv.")
    ],
    output: Annotated[
        Path, typer.Option("--output", metavar="DIR", help="Where to write the table and the plot.")
    ] = Path("limit"),
    overrides: Overrides = None,
) -> None:
    """Combine fields, and give kP(k) with its 95% upper limits."""
    with ranks() as (team, progress):
        _show_spectrum(hpcsep.limit(fields, team, output=output, overrides=overrides, progress=progress), progress)


def stack(
    job_file: JobFile,
    catalogue: Annotated[Path, typer.Argument(metavar="CATALOGUE", help="A table with ra, dec and z.")],
    width_kms: Annotated[float, typer.Option(help="The range of velocity to sum about each line.")] = 900.0,
    randoms: Annotated[int, typer.Option(help="How many random catalogues to stack for the error.")] = 500,
    overrides: Overrides = None,
) -> None:
    """Stack the cube on a catalogue, and give the sources' mean line luminosity."""
    with ranks() as (team, progress):
        meta = hpcsep.stack(
            job_file, catalogue, team, width_kms=width_kms, randoms=randoms, overrides=overrides, progress=progress
        ).meta
        progress.say(
            f"L' = {meta['luminosity']:.3g} +- {meta['error']:.2g} K km/s pc2, "
            f"from the {meta['n_sources']} of {meta['n_listed']} sources that lie in the cube."
        )


def _show_spectrum(table: Results, progress: Progress) -> None:
    progress.say("k [1/Mpc]  P [uK2 Mpc3]      error  noise error  response  95% limit on kP [uK2 Mpc2]")
    names = "k", "power", "error", "noise_error", "response", "k_power_upper_limit"
    for row in zip(*(table[name] for name in names), strict=True):
        progress.say("{:9.3f}  {:12.3g}  {:9.3g}  {:11.3g}  {:8.2f}  {:15.3g}".format(*row))
    meta, mean = table.meta, table.meta["mean_k_power"]
    progress.say(
        f"Chi-square against zero: {meta['chi2_of_zero']:.1f} for {table['k'].size} bins. "
        f"Noise exceeds that with a probability of {meta['probability_of_zero']:.2g}."
    )
    progress.say(
        f"All bins, about k = {mean['k']:.2f}: kP(k) = {mean['value']:.3g} +- {mean['noise_error']:.2g}, "
        f"and below {mean['upper_limit']:.3g} uK2 Mpc2 at 95%."
    )
