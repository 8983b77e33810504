"""Where the report lies, and how a stage withdraws a verdict that no longer holds."""

import html
import re
from contextlib import suppress
from pathlib import Path

from hpcsep.errors import HpcsepError
from hpcsep.io.atomic import write_text

_STAMP = re.compile(r'(?<=name="hpcsep-stamp" content=")\w*')
_VERDICT = re.compile(r'<section id="verdict" class="\w+">\s*<h2>.*?</h2>(<p id="withdrawn">.*?</p>)?', re.DOTALL)
_MOST_LETTERS = 2000


def page_path(directory: Path) -> Path:
    """The report's page in a job's output directory."""
    return directory / "report" / "index.html"


def withdraw_verdict(directory: Path, headline: str, reason: str) -> None:
    """Replace the verdict of the report in this output directory, if it has one, with plain text.

    The rest of the page stays, and the next `hpcsep report` writes all of it anew.
    """
    path = page_path(directory)
    words = html.escape(reason[:_MOST_LETTERS].encode(errors="backslashreplace").decode())
    verdict = f'<section id="verdict" class="bad">\n<h2>{html.escape(headline)}</h2><p id="withdrawn">{words}</p>'
    # A page that cannot be read or written must not stop the work, or hide the fault that ended it.
    with suppress(OSError, UnicodeError, HpcsepError):
        page = path.read_text(encoding="utf-8")
        if (changed := _VERDICT.sub(lambda _: verdict, _STAMP.sub("", page, 1), 1)) != page:
            write_text(path, changed)
