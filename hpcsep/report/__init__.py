"""A run's report: one HTML page that needs nothing else.

`hpcsep.report(job)` writes it and returns its path. `hpcsep.api.stages.report` describes the parameters.
"""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from hpcsep.report.stage import report_path, write_report

__all__ = ["report_path", "write_report"]


class _AlsoTheStage(type(sys.modules[__name__])):  # type: ignore[misc]
    """Python binds the name `hpcsep.report` to this package, so calling the package calls the stage of that name."""

    def __call__(self, *arguments: Any, **options: Any) -> Path:
        return import_module("hpcsep.api.stages").report(*arguments, **options)


sys.modules[__name__].__class__ = _AlsoTheStage
