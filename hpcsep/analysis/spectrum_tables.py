"""A job's power spectrum, and the tables that hold one."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.analysis import crossing
from hpcsep.analysis.cleaned_parts import Cleaner
from hpcsep.analysis.sky_response import survey_of
from hpcsep.analysis.spectra.beam import Beam
from hpcsep.analysis.spectra.cross import NoOverlapError
from hpcsep.analysis.spectra.estimate import Bins, CrossSpectrum, Cubes, NoModesError, estimate
from hpcsep.analysis.spectra.limits import COVARIANCES, Spectrum
from hpcsep.analysis.spectra.rings import Rings
from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.tables import SPECTRUM, Columns, Results, edge_columns, read_table
from hpcsep.job import Job

Table = tuple[Columns, dict[str, Any]]  # the columns, and what describes them

_POWER, _K_POWER = "uK2 Mpc3", "uK2 Mpc2"
_MEANINGS = {
    "k": ("1/Mpc", "the weighted mean wavenumber"),
    "k_perp": ("1/Mpc", "the weighted mean wavenumber on the sky"),
    "k_par": ("1/Mpc", "the weighted mean wavenumber along the line of sight"),
    "k_perp_low": ("1/Mpc", "on the sky: the bin's lower edge"),
    "k_perp_high": ("1/Mpc", "on the sky: the bin's upper edge"),
    "k_par_low": ("1/Mpc", "along the line of sight: the bin's lower edge"),
    "k_par_high": ("1/Mpc", "along the line of sight: the bin's upper edge"),
    "power": (_POWER, "corrected for the beam, the voxel and the transfer function"),
    "error": (_POWER, "from noise and sample variance"),
    "noise_error": (_POWER, "from noise alone"),
    "transfer_error": ("", "the transfer function's fractional error, not part of error"),
    "response": ("", "the share of the sky's power that the cube holds"),
    "modes": ("", "Fourier modes, which the survey's edges make partly alike"),
    "upper_limit": (_POWER, "on power, at 95%"),
    "k_power": (_K_POWER, "k times power"),
    "k_power_noise_error": (_K_POWER, "k times noise_error"),
    "k_power_upper_limit": (_K_POWER, "k times upper_limit"),
    "part_a": ("", "one part of the pair"),
    "part_b": ("", "the other"),
    "chi2_of_zero": ("", "of all the pair's bins, against its noise"),
}
_BRIGHT_SIGMAS = 5
_NOTABLE_EXCESS, _NOTABLE_TRANSFER_ERROR = 1.5, 0.1


def job_spectrum(
    job: Job,
    maps: Cubes,
    weights: Cubes,
    pairs: np.ndarray,
    pixel_arcmin: float,
    transfer: Results | None = None,
    beam: Beam | None = None,
) -> CrossSpectrum:
    """The cross-spectrum of parts in K with the job's bins and masks, over the `pairs` (part, part) that are 1.

    `maps[part][plane]` and `weights[part][plane]` give the planes of `crossing.chosen_planes`, counted from 0. The beam
    is by default the job's Gaussian. Parts that share no voxel raise `NoOverlapError`.
    """
    settings, survey = job.spectrum, survey_of(job, pixel_arcmin, beam, transfer, "power")
    bins = Bins(settings.bins, settings.k_edges, settings.k_masks, settings.least_response, settings.unmix)
    n_modes = Rings.around(weights[0][0].shape, pixel_arcmin, survey.beam.fwhm_arcmin).slices[-1].stop
    with crossing.mode_scratch((len(pairs), len(weights[0]), n_modes), job.output.directory) as scratch:
        try:
            return estimate(maps, weights, pairs, survey, bins, scratch)
        except NoModesError as error:
            raise HpcsepError(
                f"{error} Widen spectrum.k_edges or lower spectrum.least_response in {job.path}, or look at the "
                "transfer function and its errors."
            ) from None


def spectrum_tables(
    job: Job, split: str, transfer: Results | None, beam: Beam | None = None, warnings: Sequence[str] = ()
) -> list[Table]:
    """The spherical, the cylindrical and the pairs' spectrum of the job's finished cube. `warnings` go into each."""
    cleaner = Cleaner(job)
    with (
        crossing.open_parts(job.output.directory, split, job.spectrum.leave_out) as solved,
        cleaner.cleaned(solved) as parts,
    ):
        cubes = parts.cubes(crossing.chosen_planes(job), parts.box)
        try:
            spectrum = job_spectrum(job, *cubes, parts.pairs, parts.whole.pixel_arcmin, transfer, beam)
        except NoOverlapError:
            raise parts.without_overlap() from None
    tables = cross_tables(spectrum, parts.names)
    header = parts.whole.header
    meta = vars(crossing.scales_of(job)) | {"split": split, "maps": header["DIGEST"]}
    meta |= {"transfer": transfer.meta["digest"] if transfer else None, "field": parts.footprint()}
    meta |= {"beam": beam and {"fwhm_arcmin": beam.fwhm_arcmin, "integral": beam.efficiency}}
    meta["cube_pca"] = cleaner.account()
    meta["warnings"] = warnings = [*warnings, *tables[0][1]["warnings"]]
    if meta["cube_pca"] and np.median(spectrum.power / spectrum.noise_error.clip(1e-300)) > _BRIGHT_SIGMAS:
        warnings.append(
            "The cube PCA removed modes although the sky is far above the noise. If they were the sky's own, the power "
            "is up to about 10% low. Compare with cube_pca.enabled = false."
        )
    return [(columns, own | meta) for columns, own in tables]


def cross_tables(spectrum: CrossSpectrum, names: Sequence[str]) -> list[Table]:
    """The spherical, the cylindrical and the pairs' table, for parts of these names."""
    pairs, (n_pairs, n_bins) = spectrum.pairs, spectrum.pairs.power.shape
    part_a, part_b = np.array(names)[pairs.parts.T].repeat(n_bins, axis=1)
    by_pair = {"part_a": part_a, "part_b": part_b, "k": np.tile(spectrum.k, n_pairs), "power": pairs.power.ravel()}
    by_pair |= {"noise_error": pairs.noise_error.ravel(), "chi2_of_zero": pairs.chi2_of_zero.repeat(n_bins)}
    common = {"voxel_mpc3": spectrum.voxel_mpc3, "pairs": n_pairs}
    columns, meta = spherical_table(spectrum)
    # A part's fault shows in most of its pairs, and in few of any other part's.
    by_part = {
        names[part]: float(np.median(pairs.chi2_of_zero[(pairs.parts == part).any(axis=1)]))
        for part in np.unique(pairs.parts)
    }
    common["median_chi2_by_part"] = by_part
    return [(columns, meta | common), (_described(spectrum.cylinder), common), (_described(by_pair), common)]


def spherical_table(spectrum: Spectrum) -> Table:
    """All that a `Spectrum` holds, and what follows from it."""
    k, limit = spectrum.k, spectrum.upper_limit
    values = {name: getattr(spectrum, name) for name in ("power", "error", "transfer_error", "response")}
    values |= {"modes": spectrum.n_modes, "noise_error": spectrum.noise_error, "upper_limit": limit}
    values["k_power"] = k * spectrum.power
    values |= {f"k_power_{name}": k * values[name] for name in ("noise_error", "upper_limit")}
    columns = _described({"k": k}) | edge_columns("k", spectrum.k_edges, "1/Mpc", "wavenumber") | _described(values)
    meta: dict[str, Any] = {name: getattr(spectrum, name) for name in ("chi2_of_zero", "probability_of_zero")}
    meta |= {"mean_k_power": spectrum.mean_k_power(), "warnings": doubts(spectrum)}
    return columns, meta | {name: getattr(spectrum, name).tolist() for name in COVARIANCES}


def doubts(spectrum: Spectrum, of_limits: bool = True) -> list[str]:
    """What the user must know before quoting the spectrum or its limits."""
    tests = {
        "The parts differ by far more than their noise in some modes at k = {}, as if a systematic differed between "
        "them. The limits allow for it, and noise_error does not.": spectrum.excess > _NOTABLE_EXCESS,
        f"The transfer function is uncertain by over {_NOTABLE_TRANSFER_ERROR:.0%} at k = {{}}. Raise "
        "transfer.realisations.": spectrum.transfer_error > _NOTABLE_TRANSFER_ERROR,
        "The upper limit is negative at k = {}, as chance makes it in 1 empty bin of 20. Quote noise_error with it, "
        "since no power is below zero.": of_limits & (spectrum.upper_limit <= 0),
    }
    return [text.format(", ".join(f"{k:.3f}" for k in spectrum.k[bad])) for text, bad in tests.items() if bad.any()]


def read_spectrum(path: Path) -> tuple[Spectrum, dict[str, Any]]:
    """What `spherical_table` stored, and the table's metadata."""
    table = read_table(path, SPECTRUM)
    return spectrum_of_table(table, str(path)), table.meta


def spectrum_of_table(table: Results, name: str) -> Spectrum:
    """Rebuild a spectrum from a table that `spherical_table` made. `name` stands for the table in errors."""
    if not table.meta.keys() >= set(COVARIANCES):
        raise JobError(f"{name} lacks the errors that a limit needs. Run `hpcsep spectrum`, and give spherical.ecsv.")
    fields = {key: table[key] for key in ("k", "power", "response", "transfer_error")}
    fields |= {key: np.array(table.meta[key]) for key in COVARIANCES}
    return Spectrum(k_edges=table.edges("k"), n_modes=table["modes"], **fields)


def _described(values: dict[str, np.ndarray]) -> Columns:
    return {name: (column, *_MEANINGS[name]) for name, column in values.items()}
