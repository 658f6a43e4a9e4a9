"""Kernels that call each other by name, so that each is compiled once.

numba compiles a callee again into every caller. The LoRa kernels nest eight deep, which would
take three minutes. These are compiled or loaded when their module is imported, for the types in
their annotations, and callers are linked to them as to a C library.
"""

from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils, event
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin
from numpy.typing import NDArray

from comma_sdr.jit import lock, plain_kernel
from receiver.dsp.core.structs import Struct

F = TypeVar("F", bound=Callable[..., Any])

# Arrays in C order. The number is that of their axes.
Floats1 = Annotated[NDArray[np.float32], types.float32[::1]]
Floats2 = Annotated[NDArray[np.float32], types.float32[:, ::1]]
Floats3 = Annotated[NDArray[np.float32], types.float32[:, :, ::1]]
Reals1 = Annotated[NDArray[np.float64], types.float64[::1]]
Reals2 = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Ints1 = Annotated[NDArray[np.int64], types.int64[::1]]
Ints2 = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Bytes1 = Annotated[NDArray[np.uint8], types.uint8[::1]]
Bytes2 = Annotated[NDArray[np.uint8], types.uint8[:, ::1]]
Complexes2 = Annotated[NDArray[np.complex64], types.complex64[:, ::1]]

_SCALARS = {int: types.int64, float: types.float64, complex: types.complex128, bool: types.boolean}


def entry(function: F) -> F:
    """A kernel that Python can call, and other kernels."""
    return _linked(function)


def inner(function: F) -> F:
    """One that only kernels can call."""
    return _linked(function, no_cpython_wrapper=True)


def leaf(function: F) -> F:
    """An `inner` one that makes no array. It counts no references, so it is cheap to call."""
    return _linked(function, no_cpython_wrapper=True, _nrt=False)


def _numba_type(hint: Any) -> Any:
    if get_origin(hint) is Annotated:
        return get_args(hint)[1]
    if hint in _SCALARS:
        return _SCALARS[hint]
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types([_numba_type(part) for part in get_args(hint)])
    assert issubclass(hint, Struct)
    return hint._numba_type_


class _NotCachedError(Exception):
    pass


class _CacheOnly(event.Listener):
    def on_start(self, _: event.Event) -> None:
        raise _NotCachedError

    def on_end(self, _: event.Event) -> None:
        pass


def _compile(dispatcher: Any, arguments: tuple[Any, ...]) -> None:
    """The workers all start at once. One compiles a kernel, and the others wait and load it."""
    try:
        with event.install_listener("numba:compile", _CacheOnly()):
            dispatcher.compile(arguments)
    except _NotCachedError:
        with open(__file__, "rb") as file:
            lock(file)
            dispatcher.compile(arguments)


def _linked(function: F, **options: Any) -> F:
    hints = get_type_hints(function, include_extras=True)
    arguments = tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")
    dispatcher: Any = plain_kernel(function, **options)
    _compile(dispatcher, arguments)
    dispatcher.disable_compile()
    compiled, name = dispatcher.overloads[arguments], f"{function.__module__}.{function.__name__}"
    binding.add_symbol(name, compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name))
    returned = compiled.signature.return_type
    compiled.library._shared_module = None  # the code for inlining, which nothing will need

    @wraps(function)
    def call(*values: Any) -> Any:
        if options:
            raise TypeError(f"only a kernel can call {name}")
        return dispatcher(*values)

    class Typing(AbstractTemplate):
        key = call

        def generic(self, given: Any, keywords: Any) -> Any:
            fitting = len(given) == len(arguments) and not keywords
            pairs = zip(given, arguments, strict=False)
            if fitting and all(self.context.can_convert(*pair) for pair in pairs):
                # An array in a record is laid out as any other, but numba has no cast for it.
                kinds = zip(given, arguments, strict=True)
                return returned(*(a if isinstance(a, types.NestedArray) else b for a, b in kinds))
            return None

    infer_global(call, types.Function(Typing))

    @lower_builtin(call, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = context.call_conv.get_function_type(returned, arguments)
        callee = cgutils.get_or_insert_function(builder.module, kind, name)
        status, value = context.call_conv.call_function(
            builder, callee, returned, arguments, values
        )
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return value

    return cast(F, call)
