"""Bringing what earlier releases stored up to date as it is read. The stored files are never rewritten."""

from dataclasses import replace

from hpcsep.instruments.comap import telescope
from hpcsep.model.observation import Observation
from hpcsep.model.records import ScanRecord


def current_observation(observation: Observation) -> Observation:
    """Fill in the instrument of an observation from version 1 of the catalogue, which held only COMAP's."""
    if observation.instrument:
        return observation
    return replace(
        observation,
        instrument=telescope.INSTRUMENT,
        telescope=telescope.NAME,
        site=telescope.SITE,
        beam_arcmin=telescope.BEAM_FWHM_ARCMIN,
        calibration="vane" if any(event.hot_k for event in observation.vanes) else "",
    )


def current_record(record: ScanRecord) -> ScanRecord:
    """Fill in the instrument and site of a record from version 1 of Level 2 or a ledger, which are COMAP's."""
    return record if record.instrument else replace(record, instrument=telescope.INSTRUMENT, site=telescope.SITE)
