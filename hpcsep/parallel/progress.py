"""How a stage tells what it is doing. This base class says nothing; the command line prints."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    """The receiver of a stage's news. Subclass it to show the news in a way of your own.

    This class shows nothing. Any rank may call its methods, but only the calls of rank 0 are shown.
    """

    def say(self, text: str) -> None:
        """Show one line of news."""

    def warn(self, text: str) -> None:
        """Show one line that the user should not miss."""

    @contextmanager
    def counting(self, what: str, total: int) -> Iterator[Callable[[int], None]]:
        """Follow a long step, named `what`, that has `total` items.

        The context gives a function, which the step calls with the number of items that it has just finished.
        """
        yield lambda _count: None
