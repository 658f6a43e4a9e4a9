"""Work that numba's compiler repeats, or does in vain for a kernel. Together it is a third."""

import contextlib
from collections.abc import Iterator
from functools import cache, partialmethod
from typing import Any

from numba.core import postproc, transforms, types
from numba.core.codegen import CPUCodeLibrary
from numba.core.cpu import CPUContext
from numba.core.typing import npydecl

_executable, _ufunc_loop = CPUContext.get_executable, cache(npydecl.ufunc_find_matching_loop)
_post_process, _call_type = postproc.PostProcessor.run, types.Function.get_call_type
_record_text = cache(types.Record.__repr__)  # each pass describes its arguments to any listener
_signatures: dict[Any, Any] = {}


@contextlib.contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Swap one of numba's internals for a while."""
    usual = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, usual)


@contextlib.contextmanager
def shortcuts(kernel_name: str) -> Iterator[None]:
    """While this kernel is compiled, and so under the compiler's lock."""
    with (
        replaced(CPUCodeLibrary, "_optimize_functions", _lay_out),
        replaced(CPUContext, "get_executable", partialmethod(_only_kernels, kernel_name)),
        replaced(postproc.PostProcessor, "run", _only_when_needed),
        replaced(types.Function, "get_call_type", _once_for_numbers),
        replaced(types.Record, "__repr__", _record_text),
        replaced(npydecl, "ufunc_find_matching_loop", lambda f, x: _ufunc_loop(f, tuple(x))),
    ):
        yield


def _lay_out(library: Any, module: Any) -> None:
    """numba optimises each function, and then all again."""
    module.data_layout = library._codegen._data_layout


def _only_kernels(context: Any, name: str, library: Any, function: Any, environment: Any) -> Any:
    """What is only ever compiled into its callers needs no machine code of its own."""
    defined = (defined.name for defined in library._final_module.functions)
    if function.qualname == name or function.llvm_cpython_wrapper_name in defined:
        return _executable(context, library, function, environment)
    library._optimize_final_module = lambda: None
    library._finalize_final_module = lambda: setattr(library, "_finalized", True)
    return [].copy  # any builtin function that is no other helper's


def _only_when_needed(self: Any, emit_dels: bool = False, extend_lifetimes: bool = False) -> None:
    """Variables' lifetimes are worked out after most passes, and used by the last."""
    code = self.func_ir
    if emit_dels or code.is_generator:
        _post_process(self, emit_dels, extend_lifetimes)
    else:
        code.blocks, code.generator_info = transforms.canonicalize_cfg(code.blocks), None
        code.variable_lifetime = postproc.VariableLifetime(code.blocks)


def _once_for_numbers(self: Any, context: Any, given: Any, named: Any) -> Any:
    """Each `+` is matched against dozens of templates, and that in every round of the inference."""
    if named or not all(isinstance(kind, types.Number | types.Boolean) for kind in given):
        return _call_type(self, context, given, named)
    if (key := (self, *given)) not in _signatures:
        _signatures[key] = _call_type(self, context, given, named)
    return _signatures[key]
