"""Explicit SIMD vectors of 16 reals, or 8 complex numbers, for Numba kernels.

Numba vectorises only long, simple loops, whereas gridding and FFTs access short runs at scattered addresses.
Each operation is defined in NumPy, which serves uncompiled runs, and is then lowered to an LLVM instruction.
Vectors add, subtract, multiply and divide lane by lane, also with a scalar as the right operand.

Indices address a C-contiguous array as if it were flat. Only the NumPy definitions check them: compiled loads and
stores bypass even Numba's `boundscheck`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from ctvp.array_types import FloatArray
from ctvp.kernels.jit import inline

LANE_COUNT = 16
COMPLEX_LANE_COUNT = LANE_COUNT // 2
PATCH_SIZE = 4  # a vector can also hold a square patch of an image

Vector = FloatArray


def load(array: FloatArray, start: int) -> Vector:
    """Return the `LANE_COUNT` elements of `array` from index `start`."""
    return _get_checked_range(array, start, LANE_COUNT).copy()


def store(array: FloatArray, start: int, vector: Vector) -> None:
    """Write `vector` to `array` from index `start`."""
    _get_checked_range(array, start, LANE_COUNT)[:] = vector


def load_patch(array: FloatArray, start: int, stride: int) -> Vector:
    """Return the 4 x 4 elements of `array` from index `start`, whose rows are `stride` elements apart."""
    return np.concatenate([_get_checked_range(array, start + row * stride, PATCH_SIZE) for row in range(PATCH_SIZE)])


def store_patch(array: FloatArray, start: int, stride: int, vector: Vector) -> None:
    """Write `vector` to the elements that `load_patch` reads."""
    for row, values in enumerate(vector.reshape(PATCH_SIZE, PATCH_SIZE)):
        _get_checked_range(array, start + row * stride, PATCH_SIZE)[:] = values


def load_rows(array: FloatArray, starts: tuple[int, ...]) -> Vector:
    """Return the patch whose rows begin at the four indices `starts` of `array`."""
    return np.concatenate([_get_checked_range(array, start, PATCH_SIZE) for start in starts])


def add_rows(array: FloatArray, starts: tuple[int, ...], vector: Vector) -> None:
    """Add each row of the patch `vector` to the elements that `load_rows` reads. They may overlap."""
    for start, values in zip(starts, vector.reshape(PATCH_SIZE, PATCH_SIZE), strict=True):
        _get_checked_range(array, start, PATCH_SIZE)[:] += values


def transpose_patches(patches: tuple[Vector, ...]) -> tuple[Vector, ...]:
    """Return four `patches` with the index of the patch and that of the column exchanged."""
    return tuple(np.reshape(patches, (PATCH_SIZE,) * 3).T.reshape(PATCH_SIZE, -1))


def load_scalar(array: NDArray[Any], index: int) -> Any:
    """Return one element of `array`, without Numba's test for a negative `index`."""
    return _get_checked_range(array, index, 1)[0]


def _get_checked_range(array: NDArray[Any], start: int, count: int) -> NDArray[Any]:
    if not (array.flags.c_contiguous and 0 <= start <= array.size - count):
        raise IndexError(f"The range {start}:{start + count} is not within a contiguous array of size {array.size}.")
    return np.asarray(array).ravel()[start : start + count]


def prefetch(array: FloatArray, index: int) -> None:
    """Start loading the cache line of `array[index]`. The `index` may be out of bounds."""


def make_vector(like: FloatArray, values: tuple[float, ...]) -> Vector:
    """Return `values`, repeated to fill a vector with the precision of the array or vector `like`."""
    return np.array(values * (LANE_COUNT // len(values)), like.dtype)


def round_down(vector: Vector) -> Vector:
    """Return the floor of each lane."""
    return np.floor(vector)


def maximum(first: Vector, second: Vector) -> Vector:
    """Return the larger value in each lane, or that of `second` where either is NaN."""
    return np.where(first > second, first, second)


def is_float32(array: FloatArray) -> bool:
    """Return whether `array` is float32, as a compile-time constant, so that loops that depend on it are unrolled."""
    return array.itemsize == 4


def swap_lanes(vector: Vector, distance: int) -> Vector:
    """Return the vector whose lane `n` is lane `n ^ distance` of `vector`."""
    return vector[np.arange(LANE_COUNT) ^ distance]


def interleave(first: Vector, second: Vector, start: int) -> Vector:
    """Return alternating lanes of `first` and `second`, beginning with lane `start` of each."""
    return np.column_stack([first, second]).ravel()[2 * start :][:LANE_COUNT]


@inline
def swap_real_imag(z: Vector) -> Vector:
    """Swap the real and imaginary part of each complex number in `z`."""
    return swap_lanes(z, 1)


@inline
def multiply_by_i(z: Vector) -> Vector:
    """Multiply each complex number in `z` by the imaginary unit."""
    return swap_real_imag(z) * make_vector(z, (-1.0, 1.0))


@inline
def multiply_complex(z: Vector, real: float | Vector, imag: float | Vector) -> Vector:
    """Multiply each complex number in `z` by `real + 1j * imag`."""
    return z * real + multiply_by_i(z) * imag


@inline
def sum_complex(z: Vector) -> Vector:
    """Return a vector in which every complex number is the sum of those in `z`."""
    z = z + swap_lanes(z, 8)
    z = z + swap_lanes(z, 4)
    return z + swap_lanes(z, 2)


class _VectorType(types.Type):
    """Numba's type of a vector."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Represents a vector as an LLVM vector value, which stays in registers."""

    def __init__(self, manager: Any, vector_type: _VectorType) -> None:
        lane_type = manager.lookup(vector_type.dtype).get_value_type()
        super().__init__(manager, vector_type, ir.VectorType(lane_type, LANE_COUNT))


def _register_lowering(function: Any, argument_types: tuple[type, ...], get_return_type: Callable[[Any], Any]) -> Any:
    """Return a decorator that registers the code generator of `function` for `argument_types`.

    `get_return_type` receives the Numba type of the first argument.
    """

    def infer_type(*arguments: Any) -> Any:
        is_match = len(arguments) == len(argument_types) and all(map(isinstance, arguments, argument_types))
        return get_return_type(arguments[0]) if is_match else None

    # Numba inspects the typer's signature, so it cannot be variadic.
    typers = {1: lambda a: infer_type(a), 2: lambda a, b: infer_type(a, b), 3: lambda a, b, c: infer_type(a, b, c)}
    typers[4] = lambda a, b, c, d: infer_type(a, b, c, d)
    register_typer: Any = type_callable(function)
    register_typer(lambda context: typers[len(argument_types)])
    return lower_builtin(function, *argument_types)


def _get_vector_type(like: Any) -> _VectorType:
    return _VectorType(like.dtype)


def _emit_address(context: Any, builder: Any, signature: Any, arguments: Any, pointee_type: Any) -> Any:
    """Emit a pointer to element `arguments[1]` of the array `arguments[0]`."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(pointee_type).as_pointer())


def _emit_intrinsic_call(builder: Any, name: str, return_type: Any, arguments: Any) -> Any:
    function_type = ir.FunctionType(return_type, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, function_type, name), arguments)


def _emit_vector(context: Any, builder: Any, vector_type: _VectorType, scalars: list[tuple[Any, Any]]) -> Any:
    """Emit a vector that repeats `scalars`, which are pairs of an LLVM value and its Numba type."""
    vector = context.get_value_type(vector_type)(ir.Undefined)
    for lane in range(LANE_COUNT):
        scalar = context.cast(builder, *scalars[lane % len(scalars)], vector_type.dtype)
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(lane))
    return vector


@_register_lowering(load, (types.Array, types.Integer), _get_vector_type)
@_register_lowering(load_scalar, (types.Array, types.Integer), lambda array: array.dtype)
def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_emit_address(context, builder, signature, arguments, signature.return_type), align=4)


@_register_lowering(store, (types.Array, types.Integer, _VectorType), lambda array: types.none)
def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _emit_address(context, builder, signature, arguments, signature.args[2]), align=4)
    return context.get_dummy_value()


def _emit_row_addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Emit a pointer to each row of a patch, for an array in `arguments` with a start and a stride, or four starts."""
    lane_type = signature.args[0].dtype
    pointer_type = ir.VectorType(context.get_value_type(lane_type), PATCH_SIZE).as_pointer()
    if isinstance(signature.args[1], types.UniTuple):
        first = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        offsets = [builder.extract_value(arguments[1], row) for row in range(PATCH_SIZE)]
    else:
        first = _emit_address(context, builder, signature, arguments, lane_type)
        stride = context.cast(builder, arguments[2], signature.args[2], types.intp)
        offsets = [builder.mul(stride, stride.type(row)) for row in range(PATCH_SIZE)]
    return [builder.bitcast(builder.gep(first, [offset]), pointer_type) for offset in offsets]


def _emit_lane_range(builder: Any, first: Any, second: Any, start: int, count: int) -> Any:
    """Emit `count` lanes, from lane `start`, of the concatenation of the vectors `first` and `second`."""
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), count)([*range(start, start + count)]))


@_register_lowering(load_rows, (types.Array, types.UniTuple), _get_vector_type)
@_register_lowering(load_patch, (types.Array, types.Integer, types.Integer), _get_vector_type)
def _emit_load_patch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    rows = [builder.load(address, align=4) for address in _emit_row_addresses(context, builder, signature, arguments)]
    upper, lower = (_emit_lane_range(builder, rows[row], rows[row + 1], 0, 2 * PATCH_SIZE) for row in (0, 2))
    return _emit_lane_range(builder, upper, lower, 0, LANE_COUNT)


@_register_lowering(store_patch, (types.Array, types.Integer, types.Integer, _VectorType), lambda array: types.none)
def _emit_store_patch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    for row, address in enumerate(_emit_row_addresses(context, builder, signature, arguments)):
        builder.store(_emit_lane_range(builder, arguments[3], arguments[3], row * PATCH_SIZE, PATCH_SIZE), address, 4)
    return context.get_dummy_value()


@_register_lowering(add_rows, (types.Array, types.UniTuple, _VectorType), lambda array: types.none)
def _emit_add_rows(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    for row, address in enumerate(_emit_row_addresses(context, builder, signature, arguments)):
        values = _emit_lane_range(builder, arguments[2], arguments[2], row * PATCH_SIZE, PATCH_SIZE)
        builder.store(builder.fadd(builder.load(address, align=4), values), address, 4)
    return context.get_dummy_value()


@_register_lowering(transpose_patches, (types.UniTuple,), lambda patches: patches)
def _emit_transpose_patches(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    def shuffle(first: Any, second: Any, pattern: tuple[int, ...]) -> Any:
        lanes = [row + lane for row in range(0, LANE_COUNT, PATCH_SIZE) for lane in pattern]
        return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), LANE_COUNT)(lanes))

    a, b, c, d = (builder.extract_value(arguments[0], n) for n in range(PATCH_SIZE))
    pairs = [(shuffle(a, b, lanes), shuffle(c, d, lanes)) for lanes in ((0, 16, 1, 17), (2, 18, 3, 19))]
    patches = [shuffle(first, second, lanes) for first, second in pairs for lanes in ((0, 1, 16, 17), (2, 3, 18, 19))]
    return context.make_tuple(builder, signature.return_type, patches)


@_register_lowering(prefetch, (types.Array, types.Integer), lambda array: types.none)
def _emit_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address = _emit_address(context, builder, signature, arguments, types.uint8)
    flags = [ir.IntType(32)(flag) for flag in (0, 2, 1)]  # for reading, into the L2 cache, data
    _emit_intrinsic_call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, *flags])
    return context.get_dummy_value()


@_register_lowering(make_vector, (types.Array, types.BaseTuple), _get_vector_type)
@_register_lowering(make_vector, (_VectorType, types.BaseTuple), _get_vector_type)
def _emit_make_vector(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    scalars = [(builder.extract_value(arguments[1], n), scalar_type) for n, scalar_type in enumerate(signature.args[1])]
    return _emit_vector(context, builder, signature.return_type, scalars)


@_register_lowering(round_down, (_VectorType,), _get_vector_type)
def _emit_round_down(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    name = f"llvm.floor.v{LANE_COUNT}f{signature.return_type.dtype.bitwidth}"
    return _emit_intrinsic_call(builder, name, arguments[0].type, arguments)


@_register_lowering(maximum, (_VectorType, _VectorType), _get_vector_type)
def _emit_maximum(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)


@_register_lowering(swap_lanes, (_VectorType, types.Integer), _get_vector_type)
def _emit_swap_lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit one extraction per lane. `distance` is a constant, so LLVM merges them into one shuffle."""
    (vector, distance), vector_type = arguments, signature.return_type
    lanes = [builder.extract_element(vector, builder.xor(distance, distance.type(n))) for n in range(LANE_COUNT)]
    return _emit_vector(context, builder, vector_type, [(lane, vector_type.dtype) for lane in lanes])


@_register_lowering(interleave, (_VectorType, _VectorType, types.Integer), _get_vector_type)
def _emit_interleave(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (*vectors, start), vector_type = arguments, signature.return_type
    lanes = [builder.extract_element(vectors[n % 2], builder.add(start, start.type(n // 2))) for n in range(LANE_COUNT)]
    return _emit_vector(context, builder, vector_type, [(lane, vector_type.dtype) for lane in lanes])


@_register_lowering(is_float32, (types.Array,), lambda array: types.boolean)
def _emit_is_float32(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.get_constant(types.boolean, signature.args[0].dtype.bitwidth == 32)


@_register_lowering(operator.getitem, (_VectorType, types.Integer), lambda vector: vector.dtype)
def _emit_getitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_element(*arguments)


def _register_arithmetic(name: str) -> None:
    """Register the operator `name` and its in-place form, with a vector or a scalar as the right operand."""

    def emit_operation(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        if signature.args[1] != signature.return_type:
            right = _emit_vector(context, builder, signature.return_type, [(right, signature.args[1])])
        return getattr(builder, "f" + name.removeprefix("true"))(left, right, flags=["contract"])

    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        for right_type in (_VectorType, types.Number):
            _register_lowering(function, (_VectorType, right_type), _get_vector_type)(emit_operation)


for _name in ("add", "sub", "mul", "truediv"):
    _register_arithmetic(_name)
