"""Which code computes a sweep's points, as a digest of source files. None of them is imported."""

import ast
import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import Any

Function = Callable[..., Any]

_PACKAGES = ("comma_sdr", "receiver", "sim", "transmitter")  # `tools` only parses and prints
_DIGITS = 12  # of each digest: 48 bits tell apart all versions that one store will meet


def digest_project(root: Path) -> str:
    """Of the Python files' names and text, wherever they are installed."""
    digest = hashlib.sha256()
    paths = (path for package in _PACKAGES for path in (root / package).rglob("*.py"))
    # A name that cannot be imported is an editor's lock file or the like.
    for name in sorted(p.relative_to(root).as_posix() for p in paths if p.stem.isidentifier()):
        text = (root / name).read_bytes().replace(b"\r\n", b"\n")
        digest.update(b"%s\0%s\0" % (name.encode(), text))
    return digest.hexdigest()[:_DIGITS]


# Taken at import: a process goes on running what it has loaded, whatever is edited later.
PROJECT = digest_project(Path(__file__).parents[2])


def code_of(function: Function) -> str:
    """The project's digest and that of the function's own module, joined by a hyphen."""
    return f"{PROJECT}-{_digest_function(function)}"


def runs_here(function: Function, code: str) -> bool:
    """Whether this worker has the `code` that the sender of `function` has."""
    if getattr(sys.modules.get(function.__module__), function.__qualname__, None) is function:
        return code == code_of(function)
    # Dask sends the function of a script or a notebook whole, so only the project can differ.
    return code.startswith(PROJECT)


@lru_cache(maxsize=64)
def _digest_function(function: Function) -> str:
    return hashlib.sha256(_source(function).encode()).hexdigest()[:_DIGITS]


def _source(function: Function) -> str:
    """The function's module, less its `__main__` block: a script lists its points there."""
    try:
        lines = inspect.getsource(sys.modules[function.__module__]).split("\n")
        statements = ast.parse("\n".join(lines)).body
    except (KeyError, OSError, SyntaxError, TypeError):  # a notebook or a prompt has no file
        return _compiled(getattr(inspect.unwrap(function), "__code__", None)) + repr(
            (getattr(function, "__defaults__", None), getattr(function, "__kwdefaults__", None))
        )
    for node in reversed(statements):
        is_main = isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'"
        if is_main and not any(
            isinstance(inner, ast.FunctionDef) and inner.name == function.__name__
            for inner in ast.walk(node)
        ):
            del lines[node.lineno - 1 : node.end_lineno]
    return "\n".join(lines)


def _compiled(value: object) -> str:
    """Bytecode with its names and constants, without addresses or line numbers."""
    if isinstance(value, CodeType):
        return repr((value.co_code, value.co_names, [_compiled(c) for c in value.co_consts]))
    return repr(sorted(map(repr, value)) if isinstance(value, frozenset) else value)
