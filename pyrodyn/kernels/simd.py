"""A float32 vector type for numba, and the register tile built on it.

Kernels hold one time point in each lane. They address memory by plain integers, which keeps
reference counting out of the inner loops. LLVM lowers the vectors to whatever the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from pyrodyn.kernels.compiling import FEATURES, cached

LANES = 16 if "+avx512f" in FEATURES else 8
STEP = 4 * LANES  # bytes in a vector
TILE = 4  # matrices are padded to a multiple of this

intrinsic: Any = extending.intrinsic  # its functions are called without their first argument
kernel = cached()
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _instruction(signature: Any, emit: Callable[..., Any]) -> tuple[Any, Any]:
    return signature, lambda context, builder, _, args: emit(builder, *args)


def _spread(builder: Any, scalar: Any) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, LANES)(None))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
        full_name = f"llvm.{name}.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), args)

    return emit


@intrinsic
def load(_: Any, address: Any) -> Any:
    """The vector at a byte address."""
    return _instruction(
        vector(types.int64), lambda b, at: b.load(b.inttoptr(at, _VECTOR.as_pointer()), align=4)
    )


@intrinsic
def store(_: Any, address: Any, value: Any) -> Any:
    """Write a vector at a byte address."""

    def emit(builder: Any, at: Any, value: Any) -> None:
        builder.store(value, builder.inttoptr(at, _VECTOR.as_pointer()), align=4)

    return _instruction(types.void(types.int64, vector), emit)


@intrinsic
def broadcast(_: Any, address: Any) -> Any:
    """The float at a byte address, in every lane."""
    pointer = ir.FloatType().as_pointer()
    return _instruction(
        vector(types.int64), lambda b, at: _spread(b, b.load(b.inttoptr(at, pointer)))
    )


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _instruction(vector(types.float32), _spread)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""
    return _instruction(vector(vector, vector, vector), _llvm("fmuladd"))


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    """The square root of each lane."""
    return _instruction(vector(vector), _llvm("sqrt"))


@intrinsic
def clip(_: Any, a: Any, limit: Any) -> Any:
    """Each lane held within plus and minus `limit`. NaN stays NaN."""

    def emit(builder: Any, a: Any, high: Any) -> Any:
        low = builder.fneg(high)
        a = builder.select(builder.fcmp_ordered("<", a, low), low, a)
        return builder.select(builder.fcmp_ordered(">", a, high), high, a)

    return _instruction(vector(vector, vector), emit)


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes."""

    def emit(builder: Any, a: Any) -> Any:
        index = ir.IntType(32)
        for step in (LANES >> i for i in range(1, LANES.bit_length())):
            order = ir.VectorType(index, LANES)([i ^ step for i in range(LANES)])
            a = builder.fadd(a, builder.shuffle_vector(a, a, order))
        return builder.extract_element(a, index(0))

    return _instruction(types.float32(vector), emit)


@intrinsic
def transpose(_: Any, table: Any, offset: Any, out: Any, stride: Any) -> Any:
    """Transpose the vectors that lie `offset` past each of the LANES addresses at `table`."""

    def emit(b: Any, table: Any, offset: Any, out: Any, stride: Any) -> None:
        def at(address: Any) -> Any:
            return b.inttoptr(address, _VECTOR.as_pointer())

        whole, half, mask = table.type, LANES // 2, ir.VectorType(ir.IntType(32), LANES)
        table = b.inttoptr(table, whole.as_pointer())
        starts = [b.load(b.gep(table, [whole(i)])) for i in range(LANES)]
        rows = [b.load(at(b.add(start, offset)), align=4) for start in starts]
        zips = [mask([low + i // 2 + i % 2 * LANES for i in range(LANES)]) for low in (0, half)]
        for _ in range(half.bit_length()):  # each round interleaves the two halves of the rows
            rows = [b.shuffle_vector(*pair, z) for pair in zip(rows, rows[half:]) for z in zips]
        for i, row in enumerate(rows):
            b.store(row, at(b.add(out, b.mul(stride, whole(i)))), align=4)

    return _instruction(types.void(*[types.int64] * 4), emit)


def _arithmetic(python_operator: Any, name: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _instruction(vector(vector, vector), lambda build, *ab: getattr(build, name)(*ab))

    @overload(python_operator)
    def _(a, b):  # type: ignore[no-untyped-def]
        return (lambda a, b: apply(a, b)) if a == b == vector else None


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")


@njit(nogil=True, forceinline=True)
def dot_tile(a: int, b: int, stride: int, length: int, out: int) -> None:
    """Lane-wise dot products of four rows at `a` with two rows at `b`, stored as out[4, 2].

    Eight accumulators fill the multiply-add pipelines and still fit AVX2's sixteen registers.
    """
    s00 = s01 = s10 = s11 = s20 = s21 = s30 = s31 = splat(0.0)
    for at in range(0, length * STEP, STEP):
        b0, b1 = load(b + at), load(b + stride + at)
        row = load(a + at)
        s00, s01 = fma(row, b0, s00), fma(row, b1, s01)
        row = load(a + stride + at)
        s10, s11 = fma(row, b0, s10), fma(row, b1, s11)
        row = load(a + 2 * stride + at)
        s20, s21 = fma(row, b0, s20), fma(row, b1, s21)
        row = load(a + 3 * stride + at)
        s30, s31 = fma(row, b0, s30), fma(row, b1, s31)
    for index, value in enumerate((s00, s01, s10, s11, s20, s21, s30, s31)):
        store(out + index * STEP, value)


@njit(nogil=True, forceinline=True)
def product_tile(a: int, a_row: int, a_step: int, b: int, b_step: int, length: int) -> Any:
    """sum_k a[r, k] * b[k], for four rows r of scalars and two vectors in each b[k], as [4, 2]."""
    s00 = s01 = s10 = s11 = s20 = s21 = s30 = s31 = splat(0.0)
    for k in range(length):
        left, right, at = load(b + k * b_step), load(b + k * b_step + STEP), a + k * a_step
        entry = broadcast(at)
        s00, s01 = fma(entry, left, s00), fma(entry, right, s01)
        entry = broadcast(at + a_row)
        s10, s11 = fma(entry, left, s10), fma(entry, right, s11)
        entry = broadcast(at + 2 * a_row)
        s20, s21 = fma(entry, left, s20), fma(entry, right, s21)
        entry = broadcast(at + 3 * a_row)
        s30, s31 = fma(entry, left, s30), fma(entry, right, s31)
    return s00, s01, s10, s11, s20, s21, s30, s31


@njit(nogil=True, forceinline=True)
def address(array: Any) -> Any:
    """The byte address of an array that the caller keeps alive."""
    return np.int64(array.ctypes.data)


def padded(size: int, multiple: int = TILE) -> int:
    """`size` rounded up to a multiple."""
    return -(-size // multiple) * multiple


def aligned(*shape: int) -> np.ndarray:
    """Float32 zeros that start on a cache line."""
    size = int(np.prod(shape))
    raw = np.zeros(size + 16, np.float32)
    skip = (-raw.ctypes.data % 64) // 4
    return raw[skip : skip + size].reshape(shape)
