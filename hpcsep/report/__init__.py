"""A run's report: one HTML page that needs nothing else."""

from hpcsep.report.stage import report_path, write_report

__all__ = ["report_path", "write_report"]
