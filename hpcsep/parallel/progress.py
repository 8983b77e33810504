"""How a stage tells what it is doing. This base class says nothing; the command line prints."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    """Any rank may call these; only rank 0's calls are shown."""

    def say(self, text: str) -> None:
        """One line of news."""

    def warn(self, text: str) -> None:
        """One line that the user should not miss."""

    @contextmanager
    def counting(self, what: str, total: int) -> Iterator[Callable[[int], None]]:
        """Follow a long step: call the given function with the number of items just finished."""
        yield lambda _count: None
