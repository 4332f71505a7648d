"""A 16-lane float32 vector for Numba kernels.

LLVM does not vectorise indexed loads or transposes by itself. These operations are written in its portable vector
types, which it maps to whatever the CPU has: AVX-512, AVX2 or NEON. Arrays are flat, and nothing checks bounds.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.cpu import CPUContext
from numba.core.datamodel import DataModelManager
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic as _intrinsic
from numba.extending import models, overload, register_model

LANES = 16
HALF = LANES // 2
Vector = Any  # it exists only in compiled code

intrinsic: Callable[..., Any] = _intrinsic  # callers leave out an intrinsic's first argument, which its type hides
_Definition = tuple[Signature, Callable[..., ir.Value]]
"""What an intrinsic returns, given its arguments' types: its signature, and what writes its instructions."""

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FLOATS, _INTS, _MASK = (ir.VectorType(element, LANES) for element in (_FLOAT, _INT, ir.IntType(1)))
_HALF_FLOATS = ir.VectorType(_FLOAT, HALF)
_IOTA = ir.Constant(_INTS, list(range(LANES)))


class _VectorType(Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: Type) -> None:
        super().__init__(manager, numba_type, _FLOATS)


class _Emitter:
    """Writes the instructions of one operation, whose arguments it holds."""

    def __init__(
        self, context: CPUContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> None:
        self.context, self.ir, self.types, self.values = context, builder, signature.args, values

    def number(self, argument: int, to: Type = types.intp) -> ir.Value:
        return self.context.cast(self.ir, self.values[argument], self.types[argument], to)

    def address(self, array: int, offset: ir.Value, pointee: ir.Type = _FLOATS) -> ir.Value:
        data = self.context.make_array(self.types[array])(self.context, self.ir, self.values[array]).data
        return self.ir.bitcast(self.ir.gep(data, [offset]), pointee.as_pointer())

    def shuffle(self, first: ir.Value, second: ir.Value, order: list[int]) -> ir.Value:
        return self.ir.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(order)), order))

    def broadcast(self, scalar: ir.Value) -> ir.Value:
        single = self.ir.insert_element(ir.Constant(ir.VectorType(scalar.type, LANES), None), scalar, _INT(0))
        return self.shuffle(single, single, [0] * LANES)

    def vector(self, argument: int) -> ir.Value:
        is_vector = self.types[argument] == _VECTOR
        return self.values[argument] if is_vector else self.broadcast(self.number(argument, types.float32))

    def call(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, kind, name), arguments)

    def bound(self, comparison: str, value: ir.Value, argument: int) -> ir.Value:
        limit = self.vector(argument)
        return self.ir.select(self.ir.fcmp_ordered(comparison, value, limit), value, limit)

    def first_lanes(self, argument: int) -> ir.Value:
        return self.ir.icmp_signed("<", _IOTA, self.broadcast(self.number(argument, types.int32)))

    def gather(self, array: int, start: ir.Value, index: ir.Value) -> ir.Value:
        result = ir.Constant(_FLOATS, None)
        for lane in range(LANES):
            offset = self.ir.add(start, self.ir.sext(self.ir.extract_element(index, _INT(lane)), start.type))
            result = self.ir.insert_element(result, self.ir.load(self.address(array, offset, _FLOAT)), _INT(lane))
        return result

    def load_half(self, array: int, start: ir.Value) -> ir.Value:
        return self.ir.load(self.address(array, start, _HALF_FLOATS), align=4)

    def joined(self, low: ir.Value, high: ir.Value) -> ir.Value:
        return self.shuffle(low, high, list(range(LANES)))

    def permute_half(self, array: int, start: ir.Value, index: ir.Value) -> ir.Value:
        """A gather of 8 lanes whose indices rise or fall by at most 15 in all, with AVX2."""
        ends = [self.ir.extract_element(index, _INT(lane)) for lane in (0, HALF - 1)]
        least = self.ir.select(self.ir.icmp_signed("<", *ends), *ends)
        index = self.ir.sub(index, self.shuffle(every := self.broadcast(least), every, [0] * HALF))
        start = self.ir.add(start, self.ir.sext(least, start.type))
        windows = (self.load_half(array, self.ir.add(start, start.type(offset))) for offset in (0, HALF))
        low, high = (self.call("llvm.x86.avx2.permps", _HALF_FLOATS, window, index) for window in windows)
        return self.ir.select(self.ir.icmp_signed("<", index, ir.Constant(index.type, [HALF] * HALF)), low, high)

    def exchanged(self, rows: list[ir.Value]) -> list[ir.Value]:
        """The transpose of each square that lies side by side in these rows."""
        width = rows[0].type.count
        for bit in (1, 2, 4, 8)[: len(rows).bit_length() - 1]:  # swap this bit between row and column number
            low = [width + lane - bit if lane & bit else lane for lane in range(width)]
            high = [width + lane if lane & bit else lane + bit for lane in range(width)]
            rows = [self.shuffle(rows[n & ~bit], rows[n | bit], high if n & bit else low) for n in range(len(rows))]
        return rows

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.context.codegen().magic_tuple()[2].split(",")


def _typed(result: Type, arguments: tuple[Type, ...], emit: Callable[[_Emitter], ir.Value | None]) -> _Definition:
    def generate(
        context: CPUContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        value = emit(_Emitter(context, builder, signature, values))
        return context.get_dummy_value() if result == types.void else value

    return result(*arguments), generate


@intrinsic
def splat(_: Context, value: Type) -> _Definition:
    return _typed(_VECTOR, (value,), lambda e: e.vector(0))


@intrinsic
def lane_numbers(_: Context) -> _Definition:
    return _typed(_VECTOR, (), lambda e: ir.Constant(_FLOATS, [float(lane) for lane in range(LANES)]))


@intrinsic
def load(_: Context, array: Type, at: Type) -> _Definition:
    return _typed(_VECTOR, (array, at), lambda e: e.ir.load(e.address(0, e.number(1)), align=4))


@intrinsic
def store(_: Context, array: Type, at: Type, value: Type) -> _Definition:
    return _typed(types.void, (array, at, value), lambda e: e.ir.store(e.vector(2), e.address(0, e.number(1)), align=4))


@intrinsic
def prefetch(_: Context, array: Type, at: Type) -> _Definition:
    """Ask for a cache line. The address need not exist."""

    def emit(e: _Emitter) -> None:
        e.call("llvm.prefetch.p0", ir.VoidType(), e.address(0, e.number(1), ir.IntType(8)), _INT(0), _INT(3), _INT(1))

    return _typed(types.void, (array, at), emit)


@intrinsic
def load_halves(_: Context, array: Type, low: Type, high: Type) -> _Definition:
    """Eight values from `low` on, and eight from `high` on."""
    return _typed(_VECTOR, (array, low, high), lambda e: e.joined(*(e.load_half(0, e.number(n)) for n in (1, 2))))


@intrinsic
def store_fours(_: Context, array: Type, at: Type, a: Type, b: Type, c: Type, d: Type) -> _Definition:
    """Lane i of the four vectors goes to four values in a row, from `at + i % 4 * 16 + i // 4 * 4` on."""

    def emit(e: _Emitter) -> None:
        for index, value in enumerate(e.exchanged(list(e.values[2:]))):
            e.ir.store(value, e.address(0, e.ir.add(start := e.number(1), start.type(index * LANES))), align=4)

    return _typed(types.void, (array, at, a, b, c, d), emit)


@intrinsic
def store_offsets(
    _: Context, array: Type, at: Type, slabs: Type, slab_pitch: Type, rows: Type, pitch: Type, cols: Type
) -> _Definition:
    """slabs * slab_pitch + rows * pitch + cols, which are whole numbers, into an int32 array."""

    def emit(e: _Emitter) -> None:
        offsets = e.ir.fptosi(e.values[6], _INTS)
        for n in (2, 4):
            step = e.broadcast(e.number(n + 1, types.int32))
            offsets = e.ir.add(offsets, e.ir.mul(e.ir.fptosi(e.values[n], _INTS), step))
        e.ir.store(offsets, e.address(0, e.number(1), _INTS), align=4)

    return _typed(types.void, (array, at, slabs, slab_pitch, rows, pitch, cols), emit)


@intrinsic
def load_first(_: Context, array: Type, at: Type, count: Type) -> _Definition:
    """The first `count` lanes, and zeros in the rest, whose memory is not touched."""

    def emit(e: _Emitter) -> ir.Value:
        arguments = e.address(0, e.number(1)), _INT(4), e.first_lanes(2), ir.Constant(_FLOATS, None)
        return e.call("llvm.masked.load.v16f32.p0", _FLOATS, *arguments)

    return _typed(_VECTOR, (array, at, count), emit)


@intrinsic
def store_first(_: Context, array: Type, at: Type, value: Type, count: Type) -> _Definition:
    def emit(e: _Emitter) -> None:
        arguments = e.vector(2), e.address(0, e.number(1)), _INT(4), e.first_lanes(3)
        whole = e.ir.icmp_signed(">=", e.number(3, types.int32), _INT(LANES))
        with e.ir.if_else(whole, likely=True) as (plain, masked):  # AMD's processors are slow at masked stores
            with plain:
                e.ir.store(arguments[0], arguments[1], align=4)
            with masked:
                e.call("llvm.masked.store.v16f32.p0", ir.VoidType(), *arguments)

    return _typed(types.void, (array, at, value, count), emit)


@intrinsic
def load_narrow(_: Context, array: Type, at: Type, lanes: types.UniTuple) -> _Definition:
    """As many lanes as the tuple `lanes` is long, which is known when compiling. The other lanes mean nothing."""

    def emit(e: _Emitter) -> ir.Value:
        narrow = e.ir.load(e.address(0, e.number(1), ir.VectorType(_FLOAT, len(lanes))), align=4)
        return e.shuffle(narrow, narrow, [lane % len(lanes) for lane in range(LANES)])

    return _typed(_VECTOR, (array, at, lanes), emit)


@intrinsic
def store_narrow(_: Context, array: Type, at: Type, value: Type, lanes: types.UniTuple) -> _Definition:
    def emit(e: _Emitter) -> None:
        narrow = e.shuffle(e.values[2], e.values[2], list(range(len(lanes))))
        e.ir.store(narrow, e.address(0, e.number(1), narrow.type), align=4)

    return _typed(types.void, (array, at, value, lanes), emit)


@intrinsic
def gather(_: Context, array: Type, at: Type, index: Type) -> _Definition:
    """array[at + index] in each lane. `index` holds whole numbers."""
    return _typed(_VECTOR, (array, at, index), lambda e: e.gather(0, e.number(1), e.ir.fptosi(e.values[2], _INTS)))


@intrinsic
def gather_near(_: Context, array: Type, at: Type, index: Type) -> _Definition:
    """`gather` for indices from 0 to 31 that run one way, by at most 2 a lane. 47 values must be readable."""

    def emit(e: _Emitter) -> ir.Value:
        start, lanes = e.number(1), e.ir.fptosi(e.values[2], _INTS)
        if e.has("avx512f"):
            low, high = (e.ir.load(e.address(0, e.ir.add(start, start.type(n))), align=4) for n in (0, LANES))
            return e.call("llvm.x86.avx512.vpermi2var.ps.512", _FLOATS, low, lanes, high)
        if e.has("avx2"):
            halves = (e.shuffle(lanes, lanes, list(range(first, first + HALF))) for first in (0, HALF))
            return e.joined(*(e.permute_half(0, start, half) for half in halves))
        return e.gather(0, start, lanes)

    return _typed(_VECTOR, (array, at, index), emit)


@intrinsic
def transpose(
    _: Context, source: Type, at: Type, pitch: Type, target: Type, to: Type, target_pitch: Type
) -> _Definition:
    """Copy a 16 x 16 tile, whose rows are `pitch` apart, with rows and columns exchanged."""

    def emit(e: _Emitter) -> None:
        def part(array: int, row: int, col: int, width: int) -> ir.Value:
            step = e.number(array + 2)
            offset = e.ir.add(e.ir.mul(step, step.type(row)), e.ir.add(e.number(array + 1), step.type(col)))
            return e.address(array, offset, ir.VectorType(_FLOAT, width))

        if not e.has("avx512f"):  # in pieces that fit the registers
            for top, left in itertools.product(range(0, LANES, HALF), range(0, LANES, 4)):
                fours = [e.ir.load(part(0, top + n, left, 4), align=4) for n in range(HALF)]
                rows = [e.shuffle(fours[n], fours[n + 4], list(range(HALF))) for n in range(4)]
                for index, value in enumerate(e.exchanged(rows)):
                    e.ir.store(value, part(3, left + index, top, HALF), align=4)
            return
        for index, value in enumerate(e.exchanged([e.ir.load(part(0, n, 0, LANES), align=4) for n in range(LANES)])):
            e.ir.store(value, part(3, index, 0, LANES), align=4)

    return _typed(types.void, (source, at, pitch, target, to, target_pitch), emit)


@intrinsic
def multiply_add(_: Context, a: Type, b: Type, c: Type) -> _Definition:
    """a * b + c, where any of them may be a scalar."""
    return _typed(_VECTOR, (a, b, c), lambda e: e.call("llvm.fmuladd.v16f32", _FLOATS, *map(e.vector, range(3))))


@intrinsic
def clamp(_: Context, value: Type, low: Type, high: Type) -> _Definition:
    return _typed(_VECTOR, (value, low, high), lambda e: e.bound("<", e.bound(">", e.vector(0), 1), 2))


@intrinsic
def clamp_from_zero(_: Context, value: Type, high: Type) -> _Definition:
    """`clamp` between 0 and a `high` of at least 0. There floats are in the order of their bits as integers, whose
    comparisons do not compete with the multiply-adds for a CPU's units."""

    def emit(e: _Emitter) -> ir.Value:
        bits, top = (e.ir.bitcast(e.vector(n), _INTS) for n in (0, 1))
        bits = e.call("llvm.smax.v16i32", _INTS, bits, ir.Constant(_INTS, None))
        return e.ir.bitcast(e.call("llvm.smin.v16i32", _INTS, bits, top), _FLOATS)

    return _typed(_VECTOR, (value, high), emit)


@intrinsic
def largest(_: Context, array: Type, at: Type) -> _Definition:
    """The largest of 16 float64 values, which must be whole numbers that fit an int32."""

    def emit(e: _Emitter) -> ir.Value:
        values = e.ir.load(e.address(0, e.number(1), ir.VectorType(ir.DoubleType(), LANES)), align=8)
        return e.call("llvm.vector.reduce.smax.v16i32", _INT, e.ir.fptosi(values, _INTS))

    return _typed(types.int32, (array, at), emit)


@intrinsic
def at_least(_: Context, value: Type, low: Type) -> _Definition:
    return _typed(_VECTOR, (value, low), lambda e: e.bound(">", e.vector(0), 1))


@intrinsic
def at_most(_: Context, value: Type, high: Type) -> _Definition:
    return _typed(_VECTOR, (value, high), lambda e: e.bound("<", e.vector(0), 1))


def _lane_wise(name: str) -> Callable[[Vector], Vector]:
    @intrinsic
    def function(_: Context, value: Type) -> _Definition:
        return _typed(_VECTOR, (value,), lambda e: e.call(f"llvm.{name}.v16f32", _FLOATS, e.vector(0)))

    return function


magnitude, round_down, square_root = _lane_wise("fabs"), _lane_wise("floor"), _lane_wise("sqrt")


def _define_operator(symbol: Callable[..., object], instruction: str) -> None:
    @intrinsic
    def apply(_: Context, a: Type, b: Type) -> _Definition:
        return _typed(_VECTOR, (a, b), lambda e: getattr(e.ir, instruction)(e.vector(0), e.vector(1)))

    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if _VECTOR in (a, b) else None)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
