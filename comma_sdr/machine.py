"""How a process that does heavy work uses this machine's cores and memory."""

import ctypes
import math
import mmap
import os
from typing import Any

# Several processes already share the cores; thread pools would only fight over them.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # glibc's malloc.h
_HEAP_BYTES = 32 << 20  # the most that glibc accepts as its mmap threshold


class Outgoing:
    """Makes the arrays for samples that will be handed on. A stage has them made in its arena."""

    empty: Any = None

    @classmethod
    def array(cls, shape: tuple[int, ...], dtype: Any) -> Any:
        """As `np.empty`."""
        import numpy as np

        return (cls.empty or np.empty)(shape, dtype)


def usable_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def keep_heap() -> None:
    """Have glibc reuse large buffers. Mapping each afresh costs more than sending it."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt:
        mallopt(_M_MMAP_THRESHOLD, _HEAP_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 8 * _HEAP_BYTES)


def reserved(shape: tuple[int, ...], dtype: Any) -> Any:
    """An array of zeros that takes memory only where it is written to, and gives it all back."""
    import numpy as np

    size = max(math.prod(shape) * np.dtype(dtype).itemsize, 1)
    return np.ndarray(shape, dtype, mmap.mmap(-1, size, mmap.MAP_PRIVATE))
