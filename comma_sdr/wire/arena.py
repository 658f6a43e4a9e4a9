"""Large arrays between the processes of one host, in memory that they share.

A socket copies each byte twice and wakes both ends for every 200 kB. Here the sender copies an
array once into a free slot, and the message names the slot. Whatever finds no slot goes by the
socket as usual, so neither end ever waits for the other.
"""

import mmap
import os
import weakref

import numpy as np

from comma_sdr.wire.codec import Packet, WireError

_SLOTS, _SLOT_BYTES = 128, 16 << 20  # of a sender; only the pages that it has used take memory
_LEAST_BYTES = 1 << 15  # a smaller array is as quick by the socket
_FIELD = "arena"


def new_arena(senders: int) -> int | None:
    """A file descriptor for child processes to inherit, or None where the system has none."""
    try:
        descriptor = os.memfd_create("comma-samples")
    except (AttributeError, OSError):
        return None
    try:
        os.ftruncate(descriptor, (senders * _SLOTS + 1) * _SLOT_BYTES)
        mmap.mmap(descriptor, 0).close()
    except OSError:  # a limit on address space
        os.close(descriptor)
        return None
    return descriptor


class Arena:
    """Each `sender` fills slots of its own. Without a descriptor, all goes by the socket."""

    def __init__(self, descriptor: int | None = None, sender: int | None = None) -> None:
        self._memory = mmap.mmap(descriptor, 0) if descriptor else mmap.mmap(-1, 1)
        self._base = np.frombuffer(self._memory, np.uint8).ctypes.data
        self._slots = range(len(self._memory) // _SLOT_BYTES - 1)
        self._flags = len(self._slots) * _SLOT_BYTES  # a byte for each slot: 1 while it is in use
        self._own = self._slots[:0] if sender is None else self._slots[sender * _SLOTS :][:_SLOTS]

    def clear(self, sender: int) -> None:
        """Free a sender's slots, since the process that held them has died."""
        for slot in self._slots[sender * _SLOTS :][:_SLOTS]:
            self._memory[self._flags + slot] = 0

    def put(self, packet: Packet) -> Packet:
        """The message with slots in place of its large arrays. One in a slot stays there."""
        slots, arrays = {}, dict(packet.arrays)
        for name, array in packet.arrays.items():
            if array.dtype.char not in "fF" or not _LEAST_BYTES <= array.nbytes <= _SLOT_BYTES:
                continue
            slot, rest = divmod(array.ctypes.data - self._base, _SLOT_BYTES)
            if rest or slot not in self._slots:
                first, stop = self._flags + self._own.start, self._flags + self._own.stop
                if (slot := self._memory.find(b"\0", first, stop) - self._flags) < 0:
                    continue
                self._memory[self._flags + slot] = 1
                np.ndarray(array.shape, array.dtype, self._memory, slot * _SLOT_BYTES)[...] = array
            slots[name] = [slot, arrays.pop(name).dtype.char == "F", array.shape]
        return Packet(packet.kind, {**packet.fields, _FIELD: slots}, arrays) if slots else packet

    def get(self, packet: Packet, free: bool = True) -> Packet:
        """The reverse of `put`. With `free`, each slot is freed with the last use of its array."""
        if not (slots := packet.optional(_FIELD, dict)):
            return packet
        arrays = dict(packet.arrays)
        try:
            for name, (slot, is_complex, shape) in slots.items():
                dtype, offset = (
                    np.complex64 if is_complex else np.float32,
                    self._slots[slot] * _SLOT_BYTES,
                )
                arrays[name] = np.ndarray(shape, dtype, self._memory, offset)
                if free:
                    weakref.finalize(arrays[name], self._memory.__setitem__, self._flags + slot, 0)
        except (IndexError, TypeError, ValueError):
            raise WireError("a message names a slot that there is not") from None
        return Packet(packet.kind, packet.fields, arrays)
