"""The commands that show what may be wrong with the data."""

import hpcsep
from hpcsep.cli.common import JobFile, Overrides, ranks


def statistics(job_file: JobFile, overrides: Overrides = None) -> None:
    """Tabulate the statistics of each scan, feed and sideband, to cut and split on."""
    with ranks() as (team, progress):
        import numpy as np

        table = hpcsep.statistics(job_file, team, overrides=overrides, progress=progress)
        progress.say(f"{'column':22}{'lowest':>11}{'median':>11}{'highest':>11}")
        for name, values in table.columns.items():
            if (known := values[~np.isnan(values)]).size:
                figures = "".join(f"{each:11.5g}" for each in np.quantile(known, [0, 0.5, 1], method="nearest"))
                progress.say(f"{name[:22]:22}{figures}  {table.meta['meanings'].get(name, '')}".rstrip())
        progress.say(f"{table.meta['path']}: {table['kept'].size} rows, of which the cuts keep {table['kept'].sum()}.")


def nulls(job_file: JobFile, overrides: Overrides = None) -> None:
    """Test a CO cube for systematics, with a difference spectrum for each of many variables."""
    with ranks() as (team, progress):
        table = hpcsep.nulls(job_file, team, overrides=overrides, progress=progress)
        progress.say(f"{'variable':22}  chi-square  bins  probability")
        for *row, failed in zip(
            *(table[name] for name in ("variable", "chi2", "bins", "probability", "failed")), strict=True
        ):
            progress.say("{:22}  {:10.1f}  {:4d}  {:11.2g}".format(*row) + "  fails" * bool(failed))
        if (uniform := table.meta["probability_of_uniform"]) is not None:
            progress.say(f"Uniform probabilities would be less even than these with a chance of {uniform:.2g}.")
