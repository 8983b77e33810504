"""Moving NumPy's large arrays to a scratch file and back, without the code that uses them knowing.

Within `Pager.tracking`, NumPy gives each large array pages of its own, through the allocator interface of NEP 49.
`Pager.evict` writes those arrays to the file and maps the file in their place, at the same addresses. They stay valid,
and may still be changed, but they take no memory until they are touched again. This is swap space that needs no
administrator, and that only ever holds arrays.
"""

import ctypes
import gc
import mmap
import os
import tempfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

from hpcsep.numerics.jit import callback, inlined

LEAST_PAGED_BYTES = 1 << 14
_MOST_ARRAYS = 30_000  # Linux allows a process about 65,000 mappings
_SEARCHES_PER_TURNOVER = 32  # for freed places in the file, while as many arrays are moved as it holds
_PAGE_BYTES, _HUGE_BYTES = mmap.PAGESIZE, 1 << 21
_READ_WRITE, _ANONYMOUS = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
_MAP_FIXED, _MADV_DONTNEED, _MADV_HUGEPAGE = 0x10, 4, 14  # Linux's values
_SET_HANDLER_SLOT = 304  # of PyDataMem_SetHandler in NumPy's C interface

# The allocator's table starts with a row of counts. Then come freed blocks that are kept for reuse, since new pages
# cost as much as the arithmetic on them, and then a row for each large array.
_N_COLUMNS = 4
_END, _SPARE_ROOM, _OLDEST_SPARE, _PRESENT_OWNER = range(_N_COLUMNS)
_ADDRESS, _BYTES, _OFFSET, _OWNER = range(_N_COLUMNS)
_N_SPARE = 48
_FIRST, _N_ROWS = _N_SPARE + 1, _N_SPARE + 1 + _MOST_ARRAYS
_IN_MEMORY = -1  # in place of an offset in the file

_word, _int = types.intp, types.intc
_malloc: Any = types.ExternalFunction("malloc", _word(_word))
_calloc: Any = types.ExternalFunction("calloc", _word(_word, _word))
_realloc: Any = types.ExternalFunction("realloc", _word(_word, _word))
_free: Any = types.ExternalFunction("free", types.void(_word))
_memmove: Any = types.ExternalFunction("memmove", _word(_word, _word, _word))
_memset: Any = types.ExternalFunction("memset", _word(_word, _int, _word))
_mmap: Any = types.ExternalFunction("mmap", _word(_word, _word, _int, _int, _int, _word))
_munmap: Any = types.ExternalFunction("munmap", _int(_word, _word))
_madvise: Any = types.ExternalFunction("madvise", _int(_word, _word, _int))
_Table = types.CPointer(types.int64)


@inlined
def _rows(pointer: Any) -> Any:
    return numba.carray(pointer, (_N_ROWS, _N_COLUMNS))


@inlined
def _own_pages(table: Any, n_bytes: int, zeroed: bool) -> int:
    """Give one array pages of its own and return their address, or 0 if it is small or there is no room."""
    if n_bytes < LEAST_PAGED_BYTES or table[0, _END] == _N_ROWS:
        return 0
    step = _PAGE_BYTES
    while 16 * step < n_bytes:  # with few sizes, blocks and places in the file can be used again
        step *= 2
    n_bytes, address = -(-n_bytes // step) * step, 0
    for spare in range(1, _FIRST):
        if table[spare, _BYTES] == n_bytes:
            address, table[spare, _BYTES] = table[spare, _ADDRESS], 0
            table[0, _SPARE_ROOM] += n_bytes
            _memset(address, _int(0), n_bytes * zeroed)
            break
    if not address:
        address = _mmap(0, n_bytes, _int(_READ_WRITE), _int(_ANONYMOUS), _int(-1), 0)
        if address == -1:
            return 0
        if n_bytes >= _HUGE_BYTES:
            _madvise(address, n_bytes, _int(_MADV_HUGEPAGE))
    row = table[0, _END]
    table[row, _ADDRESS], table[row, _BYTES], table[row, _OFFSET] = address, n_bytes, _IN_MEMORY
    table[row, _OWNER] = table[0, _PRESENT_OWNER]
    table[0, _END] += 1
    return address


@inlined
def _row_of(table: Any, address: int) -> int:
    """Return the table's row for an address, or 0 if it is not that of a large array."""
    row = table[0, _END] - 1 if address % _PAGE_BYTES == 0 else 0
    while row >= _FIRST and table[row, _ADDRESS] != address:
        row -= 1
    return row if row >= _FIRST else 0


@inlined
def _keep_spare(table: Any, address: int, n_bytes: int) -> bool:
    """Keep a freed block if there is room. If there is none, an old one goes, so that there soon will be."""
    for spare in range(1, _FIRST):
        if not table[spare, _BYTES] and n_bytes <= table[0, _SPARE_ROOM]:
            table[spare, _ADDRESS], table[spare, _BYTES] = address, n_bytes
            table[0, _SPARE_ROOM] -= n_bytes
            return True
    oldest = table[0, _OLDEST_SPARE] = table[0, _OLDEST_SPARE] % _N_SPARE + 1
    if table[oldest, _BYTES]:
        _munmap(table[oldest, _ADDRESS], table[oldest, _BYTES])
        table[0, _SPARE_ROOM] += table[oldest, _BYTES]
        table[oldest, _BYTES] = 0
    return False


@inlined
def _release(table: Any, row: int) -> None:
    address, n_bytes = table[row, _ADDRESS], table[row, _BYTES]
    if table[row, _OFFSET] != _IN_MEMORY or not _keep_spare(table, address, n_bytes):
        _munmap(address, n_bytes)
    table[0, _END] -= 1
    for column in range(_N_COLUMNS):
        table[row, column] = table[table[0, _END], column]


@callback(_word(_Table, _word))
def _allocate(table: Any, n_bytes: int) -> int:
    address = _own_pages(_rows(table), n_bytes, False)
    return address if address else _malloc(n_bytes)


@callback(_word(_Table, _word, _word))
def _allocate_zeros(table: Any, count: int, item_bytes: int) -> int:
    address = _own_pages(_rows(table), count * item_bytes, True)
    return address if address else _calloc(count, item_bytes)


@callback(_word(_Table, _word, _word))
def _reallocate(pointer: Any, address: int, n_bytes: int) -> int:
    table = _rows(pointer)
    row = _row_of(table, address)
    if not row:
        return _realloc(address, n_bytes)
    moved = _malloc(n_bytes)
    if moved:
        _memmove(moved, address, min(n_bytes, table[row, _BYTES]))
        _release(table, row)
    return moved


@callback(types.void(_Table, _word, _word))
def _deallocate(pointer: Any, address: int, _n_bytes: int) -> None:
    table = _rows(pointer)
    row = _row_of(table, address)
    if row:
        _release(table, row)
    else:
        _free(address)


class _Handler(ctypes.Structure):
    """NumPy's PyDataMem_Handler."""

    _fields_ = (
        ("name", ctypes.c_char * 127),
        ("version", ctypes.c_uint8),
        ("context_and_functions", ctypes.c_void_p * 5),
    )


def _c_function(library: Any, name: str, result: Any, *arguments: Any) -> Any:
    function = library[name]
    function.restype, function.argtypes = result, arguments
    return function


@cache
def _allocator() -> tuple[np.ndarray, Any, Any]:
    """The table, NumPy's function that sets an allocator, and ours. Arrays may outlive a pager, so these never go."""
    pointer, size = ctypes.c_void_p, ctypes.c_size_t
    keep = _c_function(ctypes.CDLL(None), "calloc", pointer, size, size)
    cells = ctypes.c_int64 * _N_COLUMNS * _N_ROWS
    table = np.ctypeslib.as_array(cells.from_address(keep(1, ctypes.sizeof(cells))))
    table[0, _END] = _FIRST
    handler, name = _Handler.from_address(keep(1, ctypes.sizeof(_Handler))), keep(1, 16)
    functions: tuple[Any, ...] = _allocate, _allocate_zeros, _reallocate, _deallocate
    handler.name, handler.version = b"hpcsep", 1
    handler.context_and_functions[:] = table.ctypes.data, *(function.address for function in functions)
    ctypes.memmove(name, b"mem_handler", 11)
    for function in functions:  # their machine code must outlast the interpreter's shutdown too
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(function))

    wrap = _c_function(ctypes.pythonapi, "PyCapsule_New", ctypes.py_object, pointer, pointer, pointer)
    unwrap = _c_function(ctypes.pythonapi, "PyCapsule_GetPointer", pointer, ctypes.py_object, pointer)
    interface = ctypes.cast(unwrap(np._core._multiarray_umath._ARRAY_API, None), ctypes.POINTER(pointer))  # type: ignore[attr-defined]
    set_handler = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(interface[_SET_HANDLER_SLOT])
    return table, set_handler, wrap(ctypes.addressof(handler), name, None)


def resident_bytes() -> int:
    """Return the memory that this process holds now."""
    return int(os.pread(_memory_status(os.getpid()), 128, 0).split()[1]) * _PAGE_BYTES


@cache
def _memory_status(pid: int) -> int:
    """Open the process's memory counters. They are read very often, so the file is kept open."""
    return os.open(f"/proc/{pid}/statm", os.O_RDONLY)


class Pager:
    """Moves large arrays to a scratch file on request. A process may have only one pager at a time.

    The file lies in `folder` and has no name, so even a kill leaves nothing behind.
    """

    def __init__(self, folder: Path, spare_bytes: int = 0) -> None:
        """Up to `spare_bytes` of freed memory are kept for new arrays."""
        self._table, self._set_handler, self._handler = _allocator()
        self._table[0, _SPARE_ROOM] = spare_bytes - self._table[1:_FIRST, _BYTES].sum()
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115  (`close` closes it)
        self._slot_bytes: dict[int, int] = {}  # by offset, for each part of the file that holds an array
        self._spare: defaultdict[int, list[int]] = defaultdict(list)  # offsets, by size
        self.file_bytes = self._n_moved = 0
        libc, pointer, size, integer = (
            ctypes.CDLL(None, use_errno=True),
            ctypes.c_ssize_t,
            ctypes.c_size_t,
            ctypes.c_int,
        )
        self._map = _c_function(libc, "mmap", pointer, pointer, size, integer, integer, integer, ctypes.c_int64)
        self._advise = _c_function(libc, "madvise", integer, pointer, size, integer)

    @contextmanager
    def tracking(self) -> Iterator[None]:
        """Track the arrays that this thread or greenlet makes within the context, so that `evict` can move them."""
        usual = self._set_handler(self._handler)
        try:
            yield
        finally:
            self._set_handler(usual)

    def hand_to(self, owner: int) -> None:
        """Count the arrays that are made from now on as those of `owner`."""
        self._table[0, _PRESENT_OWNER] = owner

    def evict(self, owners: Collection[int] | None = None) -> None:
        """Free the memory of the tracked arrays of these `owners`, or of all. Raises OSError if the disk is full."""
        was_collecting = gc.isenabled()
        gc.disable()  # a collection might free an array, and so change the table under the loop
        try:
            rows = self._table[_FIRST : self._table[0, _END]]
            if self._n_moved > len(self._slot_bytes) / _SEARCHES_PER_TURNOVER:
                self._n_moved = 0
                for offset in self._slot_bytes.keys() - rows[:, _OFFSET].tolist():
                    self._spare[self._slot_bytes.pop(offset)].append(offset)
            chosen = np.arange(len(rows)) if owners is None else np.flatnonzero(np.isin(rows[:, _OWNER], list(owners)))
            for row, (address, n_bytes, offset, _) in zip(chosen.tolist(), rows[chosen].tolist(), strict=True):
                if offset == _IN_MEMORY:
                    rows[row, _OFFSET] = self._move_to_file(address, n_bytes)
                else:
                    self._advise(address, n_bytes, _MADV_DONTNEED)
        finally:
            if was_collecting:
                gc.enable()

    def _move_to_file(self, address: int, n_bytes: int) -> int:
        if not self._spare[n_bytes]:
            self._spare[n_bytes].append(self.file_bytes)
            self.file_bytes += n_bytes
        offset, n_written = self._spare[n_bytes].pop(), 0
        self._slot_bytes[offset], self._n_moved = n_bytes, self._n_moved + 1
        content = memoryview((ctypes.c_char * n_bytes).from_address(address))
        while n_written < n_bytes:
            n_written += os.pwrite(self._file.fileno(), content[n_written:], offset + n_written)
        if (
            self._map(address, n_bytes, _READ_WRITE, mmap.MAP_SHARED | _MAP_FIXED, self._file.fileno(), offset)
            != address
        ):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return offset

    def close(self) -> None:
        """Close the scratch file. Its space is given back once the last array in it has gone."""
        self._file.close()
