"""Arrays that a kernel takes and passes on as one pointer.

numba passes a tuple of arrays word by word, seven or more for each, and counts references to them
all. That makes every call slow, and slow to compile.
"""

from itertools import accumulate
from typing import Any, ClassVar, get_args, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, unbox

_WORD = ir.IntType(64)
_WORDS = 4  # of a field: a number, or an address and up to three lengths


class _StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(name)


class Struct:
    """A subclass annotates its fields: `int`, or records and arrays as `linking` does.

    Kernels can change what a field points to. Only Python can set a field.
    """

    _numba_type_: ClassVar[_StructType]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True).items()
        kinds = {k: types.int64 if v is int else get_args(v)[1] for k, v in hints if k[0] != "_"}
        cls._numba_type_ = _StructType(cls.__name__, kinds)

    def __init__(self) -> None:
        words = np.zeros((len(self._numba_type_.fields), _WORDS), np.int64)
        rows = dict(zip(self._numba_type_.fields, words, strict=True))
        vars(self).update(_rows=rows, _address=words.ctypes.data)

    def __setattr__(self, name: str, value: Any) -> None:
        kind, row = self._numba_type_.fields[name], vars(self)["_rows"][name]
        if isinstance(kind, types.Array):
            if value.ndim != kind.ndim or not value.flags.carray:
                raise TypeError(f"{name} must be a writable {kind.ndim}-D array in C order")
            row[: 1 + kind.ndim] = value.ctypes.data, *value.shape
        else:
            row[0] = value if kind == types.int64 else np.frombuffer(value, np.uint8).ctypes.data
        vars(self)[name] = value


register_model(_StructType)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> Any:  # type: ignore[override]
        return struct.fields.get(name)


@unbox(_StructType)
def _unbox(_: Any, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(value, "_address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


@lower_getattr_generic(_StructType)
def _field(context: Any, builder: Any, struct: _StructType, value: Any, name: str) -> Any:
    def word(n: int) -> Any:
        at = _WORD(_WORDS * list(struct.fields).index(name) + n)
        loaded = builder.load(builder.gep(builder.bitcast(value, _WORD.as_pointer()), [at]))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))  # so loops hoist it
        return loaded

    kind = struct.fields[name]
    if kind == types.int64:
        return word(0)
    if not isinstance(kind, types.Array):
        return builder.inttoptr(word(0), context.get_value_type(kind))
    model, shape = context.data_model_manager[kind], [*map(word, range(1, kind.ndim + 1))]
    itemsize = _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    items = list(accumulate(shape[::-1], builder.mul, initial=_WORD(1)))
    parts = {
        "data": builder.inttoptr(
            word(0), model.get_model(model.get_field_position("data")).get_value_type()
        ),
        "nitems": items[-1],
        "itemsize": itemsize,
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, [builder.mul(n, itemsize) for n in items[-2::-1]]),
    }
    array = model.get_value_type()(None)  # with no owner, so no references are counted
    for part, content in parts.items():
        array = builder.insert_value(array, content, model.get_field_position(part))
    return array
