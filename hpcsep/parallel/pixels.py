"""Adding up maps over the ranks, where each rank holds only some of the pixels."""

import numpy as np

from hpcsep.parallel.lanes import Lane
from hpcsep.parallel.team import Team

_OWNED_RUN = 64  # consecutive pixels with one owner
_SMALL_MAP_PIXELS = 1 << 16


class Route:
    """A fixed all-to-all exchange, in which this rank sends `send_counts[r]` values to rank r.

    All ranks must create it together, and call its methods together.
    """

    def __init__(self, team: Team, send_counts: np.ndarray) -> None:
        self._team = team
        self._send_counts = send_counts.astype(np.int64)
        self._receive_counts = self._send_counts.copy()
        if team.size > 1:
            team.complete(team.comm.Ialltoall(self._send_counts, self._receive_counts), self._send_counts.nbytes)
        self._longest = int(team.reduce(np.array([self._send_counts.max()]), "max")[0])

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Send values that are in order of destination, and return those received, in order of origin."""
        return self._move(values, self._send_counts, self._receive_counts)

    def back(self, values: np.ndarray) -> np.ndarray:
        """Send one answer for each value that `forward` delivered, and return the answers to this rank's values."""
        return self._move(values, self._receive_counts, self._send_counts)

    def _move(self, values: np.ndarray, send_counts: np.ndarray, receive_counts: np.ndarray) -> np.ndarray:
        team = self._team
        if team.size == 1:
            return values
        values, received = np.ascontiguousarray(values), np.empty(receive_counts.sum(), values.dtype)
        step = max(team.piece_bytes // values.itemsize, 1)
        for done in range(0, self._longest, step):
            outgoing, incoming = (
                (np.clip(counts - done, 0, step), np.cumsum(counts) - counts + np.minimum(counts, done))
                for counts in (send_counts, receive_counts)
            )
            request = team.comm.Ialltoallv([values, outgoing], [received, incoming])
            team.complete(request, int(outgoing[0].sum()) * values.itemsize)
        return received


class PixelExchange:
    """Sums of maps over the ranks, where each rank holds only the pixels that its own data touch.

    All ranks must create it together, and call its methods together.

    Each pixel has one owner, which adds up the ranks' values and sends the sum back. A small map is summed whole
    instead, which takes fewer messages.
    """

    def __new__(cls, team: Team, *_: object, **__: object) -> "PixelExchange":
        """Choose the variant for lanes if `team` is one."""
        return super().__new__(_LaneExchange if isinstance(team, Lane) else cls)

    def __init__(self, team: Team, pixels: np.ndarray, small_map_pixels: int = _SMALL_MAP_PIXELS) -> None:
        """Plan the exchange for this rank's `pixels`, which are int64 pixel numbers, rising and without repeats."""
        self.team, self.size = team, pixels.size
        self.root_pixels = pixels  # on rank 0, those of all ranks
        self._place_in_whole: np.ndarray | None = None
        if team.size == 1:
            return
        owner = pixels // _OWNED_RUN % team.size
        self._by_owner = np.argsort(owner, kind="stable")
        self._to_owners = Route(team, np.bincount(owner, minlength=team.size))
        asked = self._to_owners.forward(pixels[self._by_owner])
        owned, self._first_asker, self._slot = np.unique(asked, return_index=True, return_inverse=True)
        self._to_root = Route(team, np.where(np.arange(team.size) == 0, owned.size, 0))
        everyones = self._to_root.forward(owned)
        self._root_order = np.argsort(everyones)
        self.root_pixels = everyones[self._root_order]
        self._n_whole = int(team.total(owned.size))
        if self._n_whole <= small_map_pixels:
            self._place_in_whole = np.searchsorted(team.broadcast(self.root_pixels), pixels)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the sum over the ranks of float64 `values` (..., pixel), at this rank's pixels.

        `values` may be overwritten.
        """
        if self.team.size == 1:
            return values
        if self._place_in_whole is not None:
            whole = np.zeros((*values.shape[:-1], self._n_whole))
            whole[..., self._place_in_whole] = values
            return self.team.reduce(whole).take(self._place_in_whole, axis=-1)
        for row in np.atleast_2d(values):
            sums = np.bincount(self._slot, self._to_owners.forward(row[self._by_owner])).astype(float, copy=False)
            row[self._by_owner] = self._to_owners.back(sums[self._slot])
        return values

    def gather(self, maps: np.ndarray) -> np.ndarray:
        """Collect `maps` (map, pixel) on rank 0. The ranks must agree on the pixels that they share.

        On rank 0 the result has a column for each of `root_pixels`. On the others it has none.
        """
        if self.team.size == 1:
            return maps
        if self._place_in_whole is not None:
            whole = np.full((len(maps), self._n_whole), -np.inf, maps.dtype)
            whole[:, self._place_in_whole] = maps
            return self.team.reduce(whole, "max")[:, : self.root_pixels.size]
        gathered = np.empty((len(maps), self.root_pixels.size), maps.dtype)
        for row, out in zip(maps, gathered, strict=True):
            owned = self._to_owners.forward(row[self._by_owner])[self._first_asker]
            out[:] = self._to_root.forward(owned)[self._root_order]
        return gathered


class _LaneExchange(PixelExchange):
    """A rank's lanes add up their maps first, and the rank then exchanges the sum."""

    def __init__(self, team: Lane, pixels: np.ndarray, small_map_pixels: int = _SMALL_MAP_PIXELS) -> None:
        self.team, self.size, self._lane = team, pixels.size, team
        of_rank, self._ranks = team.meet(
            lambda known: pixels if known is None else np.union1d(known, pixels),
            lambda known: (known, PixelExchange(team.ranks, known, small_map_pixels)),
        )
        self._places = np.searchsorted(of_rank, pixels)
        self.root_pixels = self._ranks.root_pixels if team.is_root else pixels[:0]

    def total(self, values: np.ndarray) -> np.ndarray:
        def add(sums: np.ndarray | None) -> np.ndarray:
            sums = np.zeros((*values.shape[:-1], self._ranks.size)) if sums is None else sums
            sums[..., self._places] += values
            return sums

        return self._lane.meet(add, self._ranks.total).take(self._places, axis=-1)

    def gather(self, maps: np.ndarray) -> np.ndarray:
        def add(whole: np.ndarray | None) -> np.ndarray:
            whole = np.empty((len(maps), self._ranks.size), maps.dtype) if whole is None else whole
            whole[:, self._places] = maps
            return whole

        return self._lane.meet(add, self._ranks.gather)[:, : self.root_pixels.size]
