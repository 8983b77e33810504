"""Slurm's warning signal, as a flag that the stages look at whenever their state can be saved."""

import signal
from types import FrameType

_requested = False


def _note(_number: int, _frame: FrameType | None) -> None:
    global _requested
    _requested = True


def listen() -> None:
    """Catch SIGUSR1. Call this before any slow import: uncaught, the signal kills the rank."""
    signal.signal(signal.SIGUSR1, _note)


def requested() -> bool:
    """Say whether this rank has had the signal.

    Ranks get it at different moments, so they must agree before they stop.
    """
    return _requested
