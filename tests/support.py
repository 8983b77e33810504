"""Running hpcsep as a user does, and finding the outside acceptance kit."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("HPCSEP_SHARED", ROOT.parent / "shared"))
KIT = SHARED / "acceptance"
DATABASE = SHARED / "data" / "level1_database_selected.h5"

needs_shared = pytest.mark.skipif(
    not DATABASE.exists(), reason="needs the acceptance kit and COMAP's calibrations; set HPCSEP_SHARED to their folder"
)


def program(name):
    """The path of a program, beside this Python or on the PATH. Without it, the test is skipped."""
    found = shutil.which(name, path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return found or pytest.skip(f"needs {name}, which is not installed")


def python_command(*arguments, ranks=1):
    launcher = [program("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def run_python(*arguments, ranks=1, status=0, **options):
    """Run Python on `ranks` ranks, and check its exit status unless that is None."""
    done = subprocess.run(
        python_command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=600, check=False, **options
    )
    assert status is None or done.returncode == status, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def hpcsep(*arguments, **options):
    return run_python("-m", "hpcsep", *arguments, **options)


def kit_score(map_path, sky_path):
    return json.loads(run_python(KIT / "score.py", map_path, sky_path).stdout)
