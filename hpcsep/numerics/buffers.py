"""Scratch memory that is used again and again."""

import numpy as np


class Buffers:
    """Named scratch memory. Fresh pages cost as much as reading into them, so they are kept between units."""

    def __init__(self) -> None:
        self._memory: dict[str, np.ndarray] = {}

    def take(self, name: str, shape: tuple[int, ...], dtype: type) -> np.ndarray:
        """Return an uninitialised array. It reuses the memory of the last array of this `name`, if that is enough."""
        n_bytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if name not in self._memory or self._memory[name].size < n_bytes:
            self._memory.pop(name, None)
            self._memory[name] = np.empty(n_bytes + n_bytes // 32, np.uint8)  # scans differ a little in length
        return self._memory[name][:n_bytes].view(dtype).reshape(shape)

    def release(self) -> None:
        """Let go of all the memory."""
        self._memory.clear()
