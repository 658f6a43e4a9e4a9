"""Large arrays between the processes of one host, in memory that they share.

A socket copies each byte twice and wakes both ends for every 200 kB. Here the sender makes an array
in free pages, or copies it there, and the message names the first. Whatever finds no room goes by
the socket as usual, so neither end ever waits for the other.
"""

import math
import mmap
import os
import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from comma_sdr.wire.codec import Packet, WireError

_PAGE_BYTES = 1 << 15  # a smaller array is as quick by the socket
_PAGES = 1 << 16  # of a sender; only those that it has used take memory
# After all pages come two bytes for each, which say who holds it. Neither end writes the other's,
# but for the sender's handing a page over.
_READER, _SENDER = range(2)
_FIELD = "arena"


def new_arena(senders: int) -> int | None:
    """A file descriptor for child processes to inherit, or None where the system has none."""
    try:
        descriptor = os.memfd_create("comma-samples")
    except (AttributeError, OSError):
        return None
    try:
        os.ftruncate(descriptor, senders * _PAGES * (_PAGE_BYTES + 2))
        mmap.mmap(descriptor, 0).close()
    except OSError:  # a limit on address space
        os.close(descriptor)
        return None
    return descriptor


class Arena:
    """Each `sender` fills pages of its own. Without a descriptor, all goes by the socket."""

    def __init__(self, descriptor: int | None = None, sender: int | None = None) -> None:
        self._memory = mmap.mmap(descriptor, 0) if descriptor else mmap.mmap(-1, 1)
        self._base = np.frombuffer(self._memory, np.uint8).ctypes.data
        self._pages = range(len(self._memory) // (_PAGE_BYTES + 2))
        self._flags, self._lock = len(self._pages) * _PAGE_BYTES, threading.Lock()
        self._own = self._pages[:0] if sender is None else self._pages[sender * _PAGES :][:_PAGES]
        self._mark(self._own.start, len(self._own) * _PAGE_BYTES, _SENDER, 0)  # a predecessor's

    def clear(self, sender: int) -> None:
        """Free a sender's pages, since the process that read them has died."""
        self._mark(sender * _PAGES, _PAGES * _PAGE_BYTES * bool(self._pages), _READER, 0)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        """As NumPy's, but in shared memory if there is room, so that `put` need not copy it."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        first, stop = (self._flags + 2 * page for page in (self._own.start, self._own.stop))
        free = bytes(2 * -(-size // _PAGE_BYTES))
        with self._lock:
            at = self._memory.find(free, first, stop)
            while at > 0 and at % 2:  # in the middle of a pair
                at = self._memory.find(free, at + 1, stop)
            if at < 0 or size < _PAGE_BYTES:
                return np.empty(shape, dtype)
            self._mark(page := (at - self._flags) // 2, size, _SENDER, 1)
        return self._array(page, shape, dtype, _SENDER)

    def put(self, packet: Packet) -> Packet:
        """The message with pages in place of its large arrays. One that is here stays here."""
        places, arrays = {}, dict(packet.arrays)
        for name, array in packet.arrays.items():
            if array.dtype.char not in "fF" or array.nbytes < _PAGE_BYTES:
                continue
            if (page := self._page(array)) is None:
                if (page := self._page(copy := self.empty(array.shape, array.dtype))) is None:
                    continue
                copy[...] = array
            if page in self._own:
                self._mark(page, array.nbytes, _READER, 1)
            places[name] = [page, arrays.pop(name).dtype.char == "F", array.shape]
        return Packet(packet.kind, {**packet.fields, _FIELD: places}, arrays) if places else packet

    def get(self, packet: Packet, free: bool = True) -> Packet:
        """The reverse of `put`. With `free`, an array's pages are freed with its last use."""
        if not (places := packet.optional(_FIELD, dict)):
            return packet
        arrays, holder = dict(packet.arrays), _READER if free else None
        try:
            for name, (page, is_complex, shape) in places.items():
                arrays[name] = self._array(self._pages[page], shape, "fF"[is_complex], holder)
        except (IndexError, TypeError, ValueError):
            raise WireError("a message names a page that there is not") from None
        return Packet(packet.kind, packet.fields, arrays)

    def _page(self, array: NDArray[Any]) -> int | None:
        page, rest = divmod(array.ctypes.data - self._base, _PAGE_BYTES)
        return page if page in self._pages and not rest and array.flags.c_contiguous else None

    def _array(self, page: int, shape: Any, dtype: DTypeLike, holder: int | None) -> NDArray[Any]:
        array: NDArray[Any] = np.ndarray(shape, dtype, self._memory, page * _PAGE_BYTES)
        if holder is not None:
            weakref.finalize(array, self._mark, page, array.nbytes, holder, 0)
        return array

    def _mark(self, page: int, size: int, holder: int, held: int) -> None:
        first, count = self._flags + 2 * page + holder, -(-size // _PAGE_BYTES)
        self._memory[first : first + 2 * count : 2] = bytes([held]) * count
