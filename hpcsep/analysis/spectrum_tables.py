"""From the parts of a cube to its power spectrum, corrected for the beam, the voxels and the filters."""

from typing import Any

import numpy as np

from hpcsep.analysis import crossing
from hpcsep.analysis.spectra import binning
from hpcsep.analysis.spectra.cross import CellPower, Cells, cell_power
from hpcsep.errors import HpcsepError
from hpcsep.io.tables import Columns, Results, edge_columns
from hpcsep.job import Job

_UNIT = "uK2 Mpc3"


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


def spectrum_tables(job: Job, split: str, transfer: Results | None) -> list[tuple[Columns, dict[str, Any]]]:
    """The spherical and the cylindrical spectrum of the job's finished cube: each one's columns and description."""
    scales = crossing.scales_of(job)
    with (
        crossing.open_parts(job.output.directory, split) as parts,
        parts.modes(crossing.chosen_planes(job), parts.whole.observed_box(), parts.kelvin) as modes,
    ):
        measured = cell_power(modes, job.beam_arcmin, job.bands.width_ghz)
    voxel_mpc3 = (parts.whole.pixel_arcmin * scales.mpc_per_arcmin) ** 2 * job.bands.width_ghz * scales.mpc_per_ghz
    meta = vars(scales) | {"voxel_mpc3": voxel_mpc3, "split": split, "pairs": int(parts.pairs.sum()) // 2}
    meta |= {"transfer": transfer.meta["digest"] if transfer else None, "maps": parts.whole.header["DIGEST"]}
    return [(columns, meta | own) for columns, own in _tables(job, measured, transfer, voxel_mpc3)]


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
