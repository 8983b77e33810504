"""Each tutorial is followed from top to bottom in an empty folder, as a reader would.

Blocks marked `sh` and `python` are run, and one with title="NAME" is saved under that name. Others are only shown.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, SHARED, program

pytestmark = pytest.mark.slow

TUTORIALS = ["galactic.md", "lim.md", "lines.md", "own-telescope.md"]
INTERPRETERS = {"sh": ["bash", "-euo", "pipefail", "-c"], "python": [sys.executable, "-c"]}


def follow(text, folder):
    """Returns what each block that was run printed."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = []
    for language, name, body in re.findall(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', text, re.DOTALL | re.MULTILINE):
        if name:
            (folder / name).write_text(body)
        elif language in INTERPRETERS:
            if "mpiexec" in body:
                program("mpiexec")
            command = [program(INTERPRETERS[language][0]), *INTERPRETERS[language][1:], body]
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)
            assert done.returncode == 0, f"{body}\nexit {done.returncode}\n{done.stdout}\n{done.stderr}"
            printed.append(done.stdout)
    return printed


@pytest.mark.parametrize("page", TUTORIALS)
def test_a_tutorial_works_as_written(page, tmp_path):
    assert follow((ROOT / "docs" / page).read_text(), tmp_path)
    assert list(tmp_path.rglob("report/index.html"))


@pytest.mark.skipif(not (SHARED / "real/srt-ic443").exists(), reason="needs Sardinia's files; set HPCSEP_SHARED")
def test_the_ic443_tutorial_works_as_written(tmp_path):
    (tmp_path / "ic443").symlink_to(SHARED / "real/srt-ic443")
    printed = follow((ROOT / "docs/ic443.md").read_text(), tmp_path)
    assert "Gain separation was skipped in 604 units" in printed[1]
    assert "(outliers)" in printed[1]
    assert (tmp_path / "ic443.png").exists()


def test_a_failing_line_fails_its_tutorial(tmp_path):
    page = '```toml title="a.toml"\nx = 1\n```\n\n```sh\ncat a.toml\n```\n\n```console\nfalse\n```\n'
    assert follow(page, tmp_path) == ["x = 1\n"]
    with pytest.raises(AssertionError, match="exit 1"):
        follow("```sh\nfalse\ntrue\n```\n", tmp_path)
