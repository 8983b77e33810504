"""Summing up one file, of any level, for a person to read."""

from hpcsep.report.inspection.files import chosen_scan, draw_file, summarise_file

__all__ = ["chosen_scan", "draw_file", "summarise_file"]
