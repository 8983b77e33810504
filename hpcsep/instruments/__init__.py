"""The telescopes that hpcsep can read: its own, those of installed packages, and those passed from Python."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcsep.errors import DataError, JobError
from hpcsep.instruments.base import Instrument
from hpcsep.instruments.defaults import following_lines

if TYPE_CHECKING:
    from hpcsep.job import Job
    from hpcsep.model.observation import Observation

ENTRY_POINTS = "hpcsep.instruments"
_BUILT_IN = (
    "hpcsep.instruments.comap.instrument:Comap",
    "hpcsep.instruments.fitszilla:Fitszilla",
    "hpcsep.instruments.sdfits:Sdfits",
)
_passed: list[Instrument] = []

InstrumentChoice = Instrument | type[Instrument] | Sequence[Instrument | type[Instrument]] | None


class UnknownFormat(DataError):
    """A file that no instrument takes. It is looked at again on each run, since its reader may have been added."""


def _instance(given: object, origin: str) -> Instrument:
    instrument = given() if isinstance(given, type) and issubclass(given, Instrument) else given
    if not isinstance(instrument, Instrument) or not instrument.name:
        raise JobError(f"{origin} should be a subclass of hpcsep.Instrument that has a `name`, not {given!r}.")
    return instrument


def _load(point: metadata.EntryPoint) -> Instrument:
    origin = f"The entry point {point.name} = {point.value} in the group {ENTRY_POINTS}"
    try:
        return _instance(point.load(), origin)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise JobError(f"{origin} cannot be loaded ({error}). Mend or uninstall its package.") from error


@cache
def _installed() -> list[Instrument]:
    own = [metadata.EntryPoint("built-in", value, ENTRY_POINTS) for value in _BUILT_IN]
    return [_load(point) for point in (*metadata.entry_points(group=ENTRY_POINTS), *own)]


def known_instruments() -> list[Instrument]:
    """Return the instruments in the order in which they are tried, so that a user's comes before a built-in one."""
    return [*_passed, *_installed()]


@contextmanager
def registered(instrument: InstrumentChoice) -> Iterator[None]:
    """Let this process read files with a user's `Instrument`, or with several, until the block ends."""
    given = [] if instrument is None else instrument if isinstance(instrument, list | tuple) else [instrument]
    before = _passed.copy()
    _passed[:0] = [_instance(each, "The instrument") for each in given]
    try:
        yield
    finally:
        _passed[:] = before


def instrument_named(name: str) -> Instrument:
    """Return the instrument of this name.

    An unknown name gives a plain `Instrument`, which is enough to map Level 2 that exists already.
    """
    return next((each for each in known_instruments() if each.name == name), Instrument())


def usual_cuts(name: str) -> Mapping[str, Any]:
    """Return the values of the keys of [cuts] that are usual for the instrument of this name."""
    return instrument_named(name).usual_cuts


def instrument_of(path: Path) -> Instrument:
    """Return the instrument that reads a raw file, or raise `UnknownFormat`.

    The file's content decides. If no instrument recognises that, its name does, so that a damaged file reaches a reader
    that can say what is wrong with it.
    """
    known = known_instruments()
    found = next((each for each in known if each.recognises(path)), None)
    if found := found or next((each for each in known if each.claims_name(path.name)), None):
        return found
    raise UnknownFormat(
        f"{path} is not raw data of a known format ({', '.join(each.name for each in known)}), or is damaged. "
        "Leave it out, or write an Instrument for it."
    )


def fitted_job(job: Job, observations: Sequence[Observation]) -> Job:
    """Return the job, with the keys that it leaves out set to suit these observations of one instrument."""
    if not observations:
        return job
    instrument = instrument_named(observations[0].instrument)
    instrument.check_job(job)
    defaults = instrument.job_defaults(observations, job)
    if job.goal.has_lines:
        defaults |= {"bands": {}, "lines": following_lines(observations, job)}
    return job.with_defaults(defaults)
