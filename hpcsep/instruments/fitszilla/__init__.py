"""The fitszilla format of DISCOS, which runs the Sardinia, Medicina and Noto telescopes."""

from hpcsep.instruments.fitszilla.reader import Fitszilla

__all__ = ["Fitszilla"]
