"""The largest few of a stream of any length."""

import heapq
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Largest(Generic[Item]):
    """Keeps the `most` items with the highest scores; of equals, the earliest."""

    def __init__(self, most: int) -> None:
        self._most, self.n_offered = most, 0
        self._heap: list[tuple[float, int, Item]] = []

    def offer(self, score: float, make: Callable[[], Item]) -> None:
        """Offer an item with this score. `make` returns the item, and is called only if it is kept."""
        self.n_offered += 1
        if len(self._heap) < self._most:
            heapq.heappush(self._heap, (score, -self.n_offered, make()))
        elif score > self._heap[0][0]:
            heapq.heapreplace(self._heap, (score, -self.n_offered, make()))

    @property
    def items(self) -> list[Item]:
        """The items that were kept, with the highest score first."""
        return [item for _, _, item in sorted(self._heap, reverse=True)]
