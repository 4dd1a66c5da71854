"""Memory that Python and compiled code share, declared by annotations.

Values are `int`, `float`, and tuples or named tuples of values. A `Struct` is a mutable block of values,
embedded structs and fixed arrays of either, written `Annotated[list[Item], length]`. Every scalar takes
eight bytes, so the layout is also that of a C struct and of a NumPy record.
"""

import functools
import operator
import typing
from typing import Any, ClassVar, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, extending
from numba.core.typing import templates

BYTE_POINTER = ir.IntType(8).as_pointer()


class StructType(types.Type):
    """Numba's type for a pointer to a struct."""

    def __init__(self, name: str, fields: dict[str, tuple[types.Type, int]], size: int) -> None:
        self.fields, self.size = fields, size
        super().__init__(f"{name}({', '.join(f'{key}: {kind}' for key, (kind, _) in fields.items())})")

    @property
    def key(self) -> tuple[Any, ...]:
        """The name is not enough: two named tuples of different modules can print alike."""
        return self.name, tuple(self.fields.items())

    def __hash__(self) -> int:
        return hash(self.name)  # hashing the key would visit every nested field, each time

    def __eq__(self, other: object) -> bool:
        return self is other or super().__eq__(other)

    @property
    def mangling_args(self) -> tuple[str, tuple[int]]:
        return self.name.partition("(")[0], (self.size,)


class ArrayType(types.Type):
    """Numba's type for a fixed array inside a struct. Indices are not checked."""

    def __init__(self, item: types.Type, stride: int, length: int) -> None:
        self.item, self.stride = item, stride
        super().__init__(f"{item}[{length}]")

    @property
    def key(self) -> tuple[Any, ...]:
        return self.name, self.item


def _array(annotation: Any) -> tuple[Any, int] | None:
    if typing.get_origin(annotation) is typing.Annotated:
        container, length = typing.get_args(annotation)
        return typing.get_args(container)[0], length
    return None


def _is_struct(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Struct)


@functools.cache
def _members(annotation: Any) -> dict[str, Any]:
    if typing.get_origin(annotation) is tuple:
        return {f"f{index}": item for index, item in enumerate(typing.get_args(annotation))}
    if not (_is_struct(annotation) or hasattr(annotation, "_fields")):
        raise TypeError(f"{annotation!r} cannot be shared with compiled code; use int, float or tuples of them")
    hints = typing.get_type_hints(annotation, include_extras=True)
    return {name: hint for name, hint in hints.items() if name not in Struct.__annotations__}


@functools.cache
def numpy_dtype(annotation: Any) -> np.dtype[Any]:
    """The memory layout of an annotated type. Raises `TypeError` if compiled code cannot share it."""
    if annotation in (int, float):
        return np.dtype(np.int64 if annotation is int else np.float64)
    members = {} if _array(annotation) else _members(annotation)
    uniform = typing.get_origin(annotation) is tuple and len(set(members.values())) == 1
    if repeated := ((members["f0"], len(members)) if uniform else _array(annotation)):
        item = numpy_dtype(repeated[0])
        return np.dtype((item.base, (repeated[1], *item.shape)))
    return np.dtype([(name, numpy_dtype(member)) for name, member in members.items()])


@functools.cache
def numba_type(annotation: Any) -> types.Type:
    """Numba's type for an annotated type. Raises `TypeError` if compiled code cannot share it."""
    if annotation in (int, float, None):
        return {int: types.int64, float: types.float64, None: types.void}[annotation]
    if array := _array(annotation):
        return ArrayType(numba_type(array[0]), numpy_dtype(array[0]).itemsize, array[1])
    members = {name: numba_type(member) for name, member in _members(annotation).items()}
    if _is_struct(annotation):
        dtype: Any = numpy_dtype(annotation)
        fields = {name: (kind, dtype.fields[name][1]) for name, kind in members.items()}
        return StructType(annotation.__name__, fields, dtype.itemsize)
    named = annotation if hasattr(annotation, "_fields") else None
    return types.BaseTuple.from_types(list(members.values()), named)


def parameter_types(function: Any) -> tuple[types.Type, ...]:
    """The Numba types of a function's annotated parameters. Raises `TypeError` if one cannot be shared."""
    hints = [hint for name, hint in typing.get_type_hints(function).items() if name != "return"]
    return tuple(types.boolean if hint is bool else numba_type(hint) for hint in hints)


def _to_python(annotation: Any, data: np.ndarray) -> Any:
    if annotation in (int, float):
        return data.item()
    if _is_struct(annotation):
        return annotation.view(data)
    if array := _array(annotation):
        return [array[0].view(data[i, ...]) for i in range(len(data))] if _is_struct(array[0]) else data
    members = _members(annotation)
    parts = [data[name] for name in members] if data.shape == () else [data[i, ...] for i in range(len(data))]
    values = map(_to_python, members.values(), parts)
    return annotation(*values) if hasattr(annotation, "_fields") else tuple(values)


def _field(name: str, annotation: Any) -> property:
    def write(self: "Struct", value: Any) -> None:
        self.data[name] = value.data if isinstance(value, Struct) else value

    return property(lambda self: _to_python(annotation, self.data[name]), write)


class _StructClass(type):
    """Lets compiled code take a struct's class as an argument, as `at` and `scratch` do."""


class Struct(metaclass=_StructClass):
    """A zeroed block of memory with annotated fields, passed to compiled code by reference.

    Compiled code holds no reference: keep the Python object alive while its address is in use.
    """

    __slots__ = ("address", "data")
    dtype: ClassVar[np.dtype[Any]]
    _numba_type_: Any
    address: int
    data: np.ndarray

    def __init_subclass__(cls) -> None:
        cls.dtype = numpy_dtype(cls)
        kind = numba_type(cls)
        cls._numba_type_ = property(lambda self: kind)
        for name, annotation in _members(cls).items():
            setattr(cls, name, _field(name, annotation))

    def __init__(self, **fields: Any) -> None:
        self.data = np.zeros((), self.dtype)
        self.address = self.data.ctypes.data
        for name, value in fields.items():
            getattr(type(self), name).fset(self, value)

    @classmethod
    def view(cls, data: np.ndarray) -> Self:
        """The struct that shares the memory of a zero-dimensional array of its dtype."""
        self = cls.__new__(cls)
        self.data, self.address = data, data.ctypes.data
        return self

    def copy(self) -> Self:
        return self.view(self.data.copy())


extending.register_model(StructType)(extending.models.OpaqueModel)
extending.register_model(ArrayType)(extending.models.OpaqueModel)
extending.typeof_impl.register(_StructClass)(lambda cls, context: types.TypeRef(numba_type(cls)))
extending.typeof_impl.register(Struct)(lambda struct, context: struct._numba_type_)


@extending.unbox(StructType)
def _unbox(kind: StructType, struct: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(struct, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return extending.NativeValue(pointer)


def _read(context: Any, builder: Any, kind: types.Type, pointer: Any) -> Any:
    if isinstance(kind, StructType | ArrayType):
        return pointer
    typed = builder.bitcast(pointer, context.get_data_type(kind).as_pointer())
    return context.unpack_value(builder, kind, typed, align=8)


def _write(context: Any, builder: Any, kind: types.Type, pointer: Any, given: types.Type, value: Any) -> None:
    if isinstance(kind, StructType):
        cgutils.raw_memmove(builder, pointer, value, ir.IntType(64)(kind.size), 1)
    else:
        typed = builder.bitcast(pointer, context.get_data_type(kind).as_pointer())
        context.pack_value(builder, kind, context.cast(builder, value, given, kind), typed, align=8)


def _offset(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.gep(pointer, [offset], inbounds=True)


@templates.infer_getattr
class _FieldTypes(templates.AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> types.Type | None:
        return struct.fields[name][0] if name in struct.fields else None


@extending.lower_getattr_generic(StructType)
def _get_field(context: Any, builder: Any, struct: StructType, pointer: Any, name: str) -> Any:
    kind, offset = struct.fields[name]
    return _read(context, builder, kind, _offset(builder, pointer, ir.IntType(64)(offset)))


@extending.lower_setattr_generic(StructType)
def _set_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind, offset = signature.args[0].fields[name]
    pointer = _offset(builder, arguments[0], ir.IntType(64)(offset))
    _write(context, builder, kind, pointer, signature.args[1], arguments[1])


@templates.infer_global(operator.getitem)
@templates.infer_global(operator.setitem)
class _ItemTypes(templates.AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        array, index, *value = arguments
        if not (isinstance(array, ArrayType) and isinstance(index, types.Integer)):
            return None
        return types.void(array, types.int64, array.item) if value else array.item(array, types.int64)


@extending.lower_builtin(operator.getitem, ArrayType, types.Integer)
@extending.lower_builtin(operator.setitem, ArrayType, types.Integer, types.Any)
def _access_item(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    pointer = _offset(builder, arguments[0], builder.mul(arguments[1], ir.IntType(64)(array.stride)))
    if len(arguments) == 2:
        return _read(context, builder, array.item, pointer)
    _write(context, builder, array.item, pointer, array.item, arguments[2])
    return context.get_dummy_value()
