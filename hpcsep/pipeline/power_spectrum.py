"""The power spectrum of a LIM job's cube, from the cross-spectra of a split's parts."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcsep.analysis import crossing
from hpcsep.analysis.spectra import binning
from hpcsep.analysis.spectra.cross import CellPower, Cells, cell_power
from hpcsep.errors import HpcsepError, JobError
from hpcsep.io.tables import SPECTRUM, TRANSFER, Columns, Results, edge_columns, read_table, write_table
from hpcsep.job import Job
from hpcsep.model.provenance import versions
from hpcsep.parallel.progress import Progress
from hpcsep.parallel.team import Team
from hpcsep.pipeline import stages
from hpcsep.pipeline.transfer import table_path

_UNIT = "uK2 Mpc3"


def spectrum_paths(job: Job) -> tuple[Path, Path]:
    """Of the spherical and the cylindrical table."""
    return job.output.directory / "spectrum" / "spherical.ecsv", job.output.directory / "spectrum" / "cylindrical.ecsv"


def measure_spectrum(job: Job, team: Team, progress: Progress) -> None:
    """Collective. The maps are brought up to date first."""
    split = team.on_root(lambda: _checked_split(job))
    transfer = team.on_root(lambda: _transfer(job))
    stages.make_maps(job, team, progress)
    team.on_root(lambda: _measure(job, split, transfer))


def _checked_split(job: Job) -> str:
    if job.science != "lim":
        raise JobError(f'A power spectrum needs a cube, and {job.path} is not a job with science = "lim".')
    if job.map.projection == "healpix":
        raise JobError(f'A power spectrum needs a flat grid. Set map.projection = "tan" or "car" in {job.path}.')
    crossing.chosen_planes(job)
    split = crossing.crossed_split(job)
    if split is None or split not in job.map.splits:
        raise JobError(
            f"A cross-spectrum needs parts with independent noise. Add {split or 'feed-half'!r} to map.splits in "
            f"{job.path}; Level 2 stays valid."
        )
    return split


def _transfer(job: Job) -> Results | None:
    if job.spectrum.transfer == "none":
        return None
    path = job.spectrum.transfer if isinstance(job.spectrum.transfer, Path) else table_path(job)
    remedy = 'Run `hpcsep transfer`, or set spectrum.transfer = "none" to leave the signal loss uncorrected.'
    if not path.exists():
        raise JobError(f"There is no transfer function at {path}. {remedy}")
    table, ours = read_table(path, TRANSFER), crossing.filter_settings(job)
    theirs = table.meta["filters"]
    if changed := [key for key in sorted(ours | theirs) if ours.get(key) != theirs.get(key)]:
        raise JobError(f"{path} was measured with other settings than this job's: {', '.join(changed)}. {remedy}")
    return table


def _responses(job: Job, cells: Cells, transfer: Results | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's whole response (0 if it is too low to use), its transfer function, and that one's error."""
    settings, kept, error = job.spectrum, np.ones(cells.n_modes.shape), np.zeros(cells.n_modes.shape)
    if transfer:
        bins = transfer.edges("cycles_per_arcmin"), transfer.edges("cycles_per_ghz")
        kept, error = (binning.look_up(cells, *bins, transfer[name]) for name in ("power", "power_error"))
    planes = binning.channel_window(
        cells.cycles_per_ghz, job.bands.width_ghz, crossing.middle_ghz(job), settings.line_width_kms
    )
    response = cells.response[:, None] * planes * kept
    response[response < settings.least_response] = 0
    if not response.any():
        raise HpcsepError(
            f"No mode of {job.path} keeps {settings.least_response:g} of its power. "
            "Lower spectrum.least_response, or look at the transfer function."
        )
    return response, kept, error


def _measure(job: Job, split: str, transfer: Results | None) -> None:
    scales = crossing.scales_of(job)
    with (
        crossing.open_parts(job.output.directory, split) as parts,
        parts.modes(crossing.chosen_planes(job), parts.whole.observed_box(), parts.kelvin) as modes,
    ):
        measured = cell_power(modes, job.instrument.beam_arcmin, job.bands.width_ghz)
    voxel_mpc3 = (parts.whole.pixel_arcmin * scales.mpc_per_arcmin) ** 2 * job.bands.width_ghz * scales.mpc_per_ghz
    meta = vars(scales) | {"voxel_mpc3": voxel_mpc3, "split": split, "pairs": int(parts.pairs.sum()) // 2}
    meta |= {"transfer": transfer.meta["digest"] if transfer else None, "maps": parts.whole.header["DIGEST"]}
    meta |= {"settings": job.resolved()["spectrum"], "versions": versions()}
    for path, (columns, own) in zip(spectrum_paths(job), _tables(job, measured, transfer, voxel_mpc3), strict=True):
        write_table(path, SPECTRUM, columns, meta | own)


def _tables(
    job: Job, measured: CellPower, transfer: Results | None, voxel_mpc3: float
) -> list[tuple[Columns, dict[str, Any]]]:
    cells, scales, scale = measured.cells, crossing.scales_of(job), 1e12 * voxel_mpc3
    response, kept, kept_error = _responses(job, cells, transfer)
    across, along = scales.across(cells.cycles_per_arcmin)[:, None], scales.along(cells.cycles_per_ghz)

    def results(bins: binning.Bandpowers) -> Columns:
        uncertainty = bins.mean(kept_error / np.where(response > 0, kept, 1))
        return {
            "power": (scale * bins.power, _UNIT, "corrected for the beam, the voxel and the transfer function"),
            "error": (scale * bins.error, _UNIT, "from noise and sample variance"),
            "transfer_error": (uncertainty, "", "the transfer function's fractional error, not part of error"),
            "response": (bins.response, "", "the share of the sky's power that the cube holds"),
            "modes": (bins.n_modes.astype(int), "", "Fourier modes, which the survey's edges make partly alike"),
        }

    label, edges = binning.sphere(np.hypot(across, along), response > 0, job.spectrum.bins)
    bins = binning.bandpowers(measured, response, label)
    spherical: Columns = {"k": (bins.mean(np.hypot(across, along)), "1/Mpc", "the weighted mean wavenumber")}
    spherical |= edge_columns("k", edges[bins.bins[:, None] + np.arange(2)], "1/Mpc", "wavenumber") | results(bins)
    inverse = np.linalg.pinv(bins.covariance, hermitian=True)
    test = {"chi2_of_zero": bins.power @ inverse @ bins.power, "covariance": (scale**2 * bins.covariance).tolist()}

    cylinder = binning.Cylinder.of(cells, job.spectrum.bins)
    bins = binning.bandpowers(measured, response, cylinder.label)
    cylindrical: Columns = {
        "k_perp": (bins.mean(across), "1/Mpc", "the weighted mean wavenumber on the sky"),
        "k_par": (bins.mean(along), "1/Mpc", "the weighted mean wavenumber along the line of sight"),
    }
    cylindrical |= edge_columns("k_perp", scales.across(cylinder.per_arcmin[bins.bins]), "1/Mpc", "on the sky")
    cylindrical |= edge_columns("k_par", scales.along(cylinder.per_ghz[bins.bins]), "1/Mpc", "along the line of sight")
    return [(spherical, test), (cylindrical | results(bins), {})]
