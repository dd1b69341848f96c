"""Four steps on a few neighbouring numbers at once, for kernels that keep sums in vector registers.

Numba's own loops keep no short row in registers, which makes such kernels several times slower.
Each function is written in Python, which runs when Numba is turned off, and again for LLVM. Arrays are
C-contiguous matrices, `count` is a constant, and bounds are not checked.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, register_model

CACHE_LINE = 64  # bytes
JIT_ENABLED = not getattr(numba.config, "DISABLE_JIT", False)


class _Lanes(numba.types.Type):
    """Numba's type for `count` numbers in a register."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.dtype].get_value_type(), kind.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, lanes: _Lanes) -> Any:
    """Point to the lanes at matrix[row, column], which are the first three arguments."""
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    row, column = (context.cast(builder, arguments[i], signature.args[i], numba.intp) for i in (1, 2))
    place = builder.add(builder.mul(row, builder.extract_value(matrix.shape, 1)), column)
    return builder.bitcast(builder.gep(matrix.data, [place]), context.get_value_type(lanes).as_pointer())


def _load(_: Any, matrix: Any, row: Any, column: Any, count: Any) -> Any:
    lanes = _Lanes(matrix.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, lanes), align=4)

    return lanes(matrix, row, column, count), generate


def _prefetch(_: Any, matrix: Any, row: Any, column: Any, count: Any) -> Any:
    lanes, word = _Lanes(matrix.dtype, count.literal_value), ir.IntType(32)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        first = builder.bitcast(
            _address(context, builder, signature, arguments, lanes), ir.IntType(8).as_pointer()
        )
        kind = ir.FunctionType(ir.VoidType(), [first.type, word, word, word])
        fetch = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, lanes.count * matrix.dtype.bitwidth // 8, CACHE_LINE):
            # To read, to keep in all caches, and as data.
            builder.call(fetch, [builder.gep(first, [word(offset)]), word(0), word(3), word(1)])

    return numba.void(matrix, row, column, count), generate


def _store(_: Any, matrix: Any, row: Any, column: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments, values), align=4)

    return numba.void(matrix, row, column, values), generate


def _scaled(_: Any, factor: Any, values: Any, plus: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, vector, addend = arguments
        first = builder.insert_element(vector.type(ir.Undefined), number, ir.IntType(32)(0))
        repeated = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), values.count)(None))
        product = builder.fmul(repeated, vector, flags=["contract"])
        return builder.fadd(product, addend, flags=["contract"]) if plus == values else product

    return values(values.dtype, values, plus), generate


def _in_kernels[F: Callable[..., Any]](generator: Any) -> Callable[[F], F]:
    in_llvm: Any = intrinsic(prefer_literal=True)(generator)
    return lambda plain: in_llvm if JIT_ENABLED else plain


@_in_kernels(_load)
def load(matrix: Any, row: Any, column: Any, count: int) -> Any:
    return matrix[row, column : column + count].copy()


@_in_kernels(_prefetch)
def prefetch(matrix: Any, row: Any, column: Any, count: int) -> None:
    """Start to bring into the cache what `load` will read."""


@_in_kernels(_store)
def store(matrix: Any, row: Any, column: Any, values: Any) -> None:
    matrix[row, column : column + len(values)] = values


@_in_kernels(_scaled)
def scaled(factor: Any, values: Any, plus: Any) -> Any:
    return factor * values if plus is None else factor * values + plus
