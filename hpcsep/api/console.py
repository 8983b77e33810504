"""Progress for a terminal or a notebook (a live bar), and for a log file (time-stamped lines)."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hpcsep.parallel.environment import launcher_rank
from hpcsep.parallel.progress import Progress

_LOG_INTERVAL_SECONDS = 30.0
_NOTEBOOK_INTERVAL_SECONDS = 0.2


def printable(text: str) -> str:
    """Escape the control characters in text, which may come from a file and could otherwise drive a terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text)


def show(text: str) -> None:
    """Write a line to the standard output at once, replacing the characters that it cannot show."""
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(printable(text).encode(encoding, "replace").decode(encoding) + "\n")
    sys.stdout.flush()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class ConsoleProgress(Progress):
    """Shows progress on the standard output: a live bar in a terminal or a notebook, and dated lines in a log."""

    def __init__(self) -> None:
        self._counter = self._notebook_bar if _in_notebook() else self._bar if sys.stdout.isatty() else self._log
        self._live = self._counter != self._log

    def say(self, text: str) -> None:
        """Show a message, with the date and time if it goes to a log."""
        show(text if self._live else f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {text}")

    def warn(self, text: str) -> None:
        """Show a message that is marked as a warning."""
        self.say(f"Warning: {text}")

    @contextmanager
    def counting(self, what: str, total: int) -> Iterator[Callable[[int], None]]:
        """Show the progress of `total` steps, and yield a function that takes the number just finished."""
        with self._counter(what, total) as advance:
            yield advance

    @contextmanager
    def _bar(self, what: str, total: int) -> Iterator[Callable[[int], None]]:
        from rich import markup, progress

        with progress.Progress(*progress.Progress.get_default_columns(), progress.MofNCompleteColumn()) as bar:
            task = bar.add_task(markup.escape(what), total=total)
            yield lambda count: bar.advance(task, count)

    @contextmanager
    def _notebook_bar(self, what: str, total: int) -> Iterator[Callable[[int], None]]:
        """Plain HTML, which needs no widgets and stays in the saved notebook."""
        from IPython.display import display

        done, last_shown = 0, time.monotonic()

        def bar() -> dict[str, str]:
            text = f"{printable(what)}: {done} of {total}"
            markup = f'<progress value="{done}" max="{max(total, 1)}"></progress> {html.escape(text)}'
            return {"text/plain": text, "text/html": markup}

        def advance(count: int) -> None:
            nonlocal done, last_shown
            done += count
            if (now := time.monotonic()) - last_shown > _NOTEBOOK_INTERVAL_SECONDS:
                last_shown = now
                handle.update(bar(), raw=True)

        handle = display(bar(), raw=True, display_id=True)
        yield advance
        handle.update(bar(), raw=True)

    @contextmanager
    def _log(self, what: str, total: int) -> Iterator[Callable[[int], None]]:
        started = last_line = time.monotonic()
        done = 0

        def advance(count: int) -> None:
            nonlocal done, last_line
            done, now = done + count, time.monotonic()
            if done and now - last_line > _LOG_INTERVAL_SECONDS:
                last_line = now
                self.say(f"{what}: {done} of {total}, about {(now - started) * (total / done - 1) / 60:.0f} min left")

        self.say(f"{what}: {total} to do")
        yield advance
        self.say(f"{what}: {done} done in {time.monotonic() - started:.1f} s")


class WarningsOnly(Progress):
    """Shows only warnings. It serves quiet calls, and commands whose standard output is a document."""

    def warn(self, text: str) -> None:
        """Write the warning to the standard error, on the first rank only."""
        if not launcher_rank():
            sys.stderr.write(f"Warning: {printable(text)}\n")
