"""One way to compile a numba kernel, so that all share their flags and their disk cache."""

import contextlib
import fcntl
import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import nrtdynmod, rtsys
from numba.core.types import unliteral

from comma_sdr.shortcuts import replaced, shortcuts

F = TypeVar("F", bound=Callable[..., Any])

# Everything but "no NaN" and "no infinity": damaged input must stay detectable.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: Any = {
    "fastmath": _FASTMATH,
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}
_IMPORT = re.compile(rb"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: F, **options: Any) -> F:
    """Compile on first use and keep the machine code on disk. `options` are numba's.

    numba caches beside the source, or in the user's cache folder if the source is read-only.
    With no writable home either, a private folder under the temporary one serves.
    """
    dispatcher: Any = numba.njit(**_OPTIONS | options)(function)
    try:
        dispatcher._cache = _Cache(function)
    except RuntimeError:
        folder = Path(tempfile.gettempdir()) / f"comma-sdr-cache-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        # The cache holds code, so a folder that someone else made is not trusted.
        if folder.lstat().st_uid == os.getuid():
            numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
            dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


def plain_kernel(function: F, **options: Any) -> F:
    """A `kernel` that takes the `shortcuts`. Temporary arrays in its loops may cost more."""
    dispatcher: Any = kernel(function, **options)
    compiler = dispatcher._compiler
    compiler.compile = shortcuts(function.__qualname__)(compiler.compile)
    return cast(F, dispatcher)


def inline(function: F) -> F:
    """A small helper that is compiled into the kernels that call it. Python cannot call it."""
    options = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)

    def refuse(*_: Any) -> None:
        raise TypeError(f"only a kernel can call {function.__name__}")

    dispatcher._insert, dispatcher._compile_for_args = lambda *_: None, refuse  # or it would crash
    typed = dispatcher.get_call_template  # which would compile it anew for each constant argument
    dispatcher.get_call_template = lambda given, named: typed([*map(unliteral, given)], named)
    return cast(F, dispatcher)


def lock(file: IO[bytes]) -> None:
    """Keep other processes waiting until the file is closed. Some file systems have no locks."""
    with contextlib.suppress(OSError):
        fcntl.flock(file, fcntl.LOCK_EX)


class _Cache(FunctionCache):
    """numba's own notices a change only in a kernel's file, not in what the kernel uses."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        path = Path(function.__code__.co_filename)
        root = path.parents[function.__module__.count(".")]
        self._cache_file._source_stamp = _digest(path, root)
        self._impl.reduce = _without_numbas_modules

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """In turns, or two processes could give two signatures the same file."""
        with open(__file__, "rb") as file:
            lock(file)
            super().save_overload(signature, compiled)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Without importing the compiler's whole library, which takes 0.4 s and 22 MB."""
        if not rtsys._init:
            with replaced(nrtdynmod, "compile_nrt_functions", _runtime):
                rtsys.initialize(context)
        return self._load_overload(signature, context)


def _without_numbas_modules(compiled: Any) -> tuple[Any, ...]:
    """A kernel would import those that it was compiled from, and they SciPy: 0.4 s and 20 MB."""
    *parts, environments = compiled._reduce()
    return *parts, [e for e in environments if not e.globals["__name__"].startswith("numba.")]


def _runtime(context: Any) -> Any:
    """numba's reference counting, from the cache too: compiling it pages in 30 MB of LLVM."""
    file, codegen = _Cache(_runtime)._cache_file, context.codegen()
    if saved := file.load(codegen.magic_tuple()):
        return codegen.unserialize_library(saved)
    module, library = nrtdynmod.create_nrt_module(context)
    library.enable_object_caching()
    library.add_ir_module(module)
    library.finalize()
    with contextlib.suppress(OSError):
        file.save(codegen.magic_tuple(), library.serialize_using_object_code())
    return library


@cache
def _digest(path: Path, root: Path) -> bytes:
    """Of a file, and of all the project's files that it imports from, however indirectly."""
    found, waiting = set(), [path]
    while waiting:
        if (file := waiting.pop()) not in found:
            found.add(file)
            waiting += _scan(file, root)[1]
    return hashlib.sha256(b"".join(sorted(_scan(file, root)[0] for file in found))).digest()


@cache
def _scan(path: Path, root: Path) -> tuple[bytes, list[Path]]:
    text, modules = path.read_bytes(), []
    for package, names in _IMPORT.findall(text):
        stem = os.path.join(root, *package.decode().split("."))
        inside = re.findall(r"\w+", names.decode()) if os.path.isdir(stem) else []
        modules += [f"{stem}.py", *(f"{stem}/{name}.py" for name in inside)]
    return hashlib.sha256(text).digest(), [Path(name) for name in modules if os.path.isfile(name)]
