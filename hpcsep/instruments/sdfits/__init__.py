"""SDFITS, as Green Bank writes it."""

from hpcsep.instruments.sdfits.reader import Sdfits

__all__ = ["Sdfits"]
