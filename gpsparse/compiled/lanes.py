"""`Lanes`: one number for each of `LANES` points, as a numba type that lives in SIMD registers.

Arithmetic on it is elementwise, and a scalar operand is broadcast. LLVM splits it into whatever
vectors the processor has, so speed does not depend on the compiler vectorising a loop.

A *table* is a C-contiguous array (rows, LANES), whose rows are read by `load` and written by
`store`. Given tables of shape (rows,), the same code is compiled for a single point, with floats in
place of `Lanes`. Under NUMBA_BOUNDSCHECK=1, every access here is checked too.

The decorators `kernel` and `helper` come first, with the cache of compiled code. Then
`_instruction` turns a few lines of LLVM into a function that compiled code can call, and the rest
of the file defines those functions.
"""

import contextlib
import gc
import hashlib
import math
import operator
import os
import pickle
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, event, serialize
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, models, overload, register_jitable, register_model

# No fast-math: sums keep the order in which they are written.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

#: Eight AVX2 registers: as many independent sums as keep two multiply-add units busy.
LANES = 32
#: `segments` reads this many adjacent numbers for each point: a cache line, or the widest register.
SEGMENT = 8

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(64)

Lanes = Any

# An `Allowance` in multiply-adds, and what each call takes from it beside its own.
_ALLOWANCE, _CALL_COST = 1e9, 5e7
_may_postpone = True


def source_digest(folder: Path, *files: Path) -> str:
    """A hash of the Python files below a folder, any other `files`, and the compiler's options."""
    sources = b"".join(path.read_bytes() for path in (*sorted(folder.rglob("*.py")), *files))
    return hashlib.sha256(sources + repr(numba.config.BOUNDSCHECK).encode()).hexdigest()[:12]


@cache
def _digest_with(file: Path) -> str:
    return source_digest(Path(__file__).parent, file)


class _CheckedCache(FunctionCache):
    """Keeps each compiled signature in a file of its own, which starts with a checksum.

    Numba's own files have none, so it would raise on a truncated one and run a corrupted one. Here
    a file that is damaged, or cannot be read or written, only means compiling again.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba's key covers the function alone, and would miss a change in a helper or a constant.
        digest = _digest_with(Path(function.__code__.co_filename))
        self._stem = f"{self._impl.filename_base}.{digest}.{numba.__version__}"

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = hashlib.sha256(repr(self._index_key(signature, codegen)).encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._stem}.{key}.nbc")

    def holds_code(self) -> bool:
        """Whether this version of the function has been stored, for any signature."""
        with contextlib.suppress(OSError):
            return any(name.startswith(self._stem) for name in os.listdir(self.cache_path))
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):
            stored = self._path(signature, context.codegen()).read_bytes()
            checksum, code = stored[:32], stored[32:]
            if hashlib.sha256(code).digest() == checksum:
                return self._impl.rebuild(context, pickle.loads(code))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._impl.check_cachable(compiled):
            code = serialize.dumps(self._impl.reduce(compiled))
            path = self._path(signature, compiled.codegen)
            with contextlib.suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.unlink(missing_ok=True)  # A damaged file may be another user's.
                path.write_bytes(hashlib.sha256(code).digest() + code)


class _WithoutCollection(event.Listener):
    """Pauses the garbage collector while a kernel compiles.

    Compiling makes millions of objects, and each full collection also walks through all of torch's.
    """

    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] in _KERNELS:
            self._was_enabled = gc.isenabled()
            gc.disable()

    def on_end(self, compiling: Any) -> None:
        if compiling.data["dispatcher"] in _KERNELS and self._was_enabled:
            gc.enable()


_KERNELS: set[Any] = set()
event.register("numba:compile", _WithoutCollection())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call, to code that releases the GIL and is cached on disk."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    # Numba raises this if neither the package's folder nor the user's cache can be written.
    with contextlib.suppress(RuntimeError):
        compiled._cache = _CheckedCache(function)  # noqa: SLF001
    _KERNELS.add(compiled)
    return compiled


class Allowance:
    """How much work slower code may still do in place of a kernel that has yet to be compiled.

    Compiling takes seconds, which a script that predicts once would never get back. It is needed
    only once for an installation, though, so the allowance is small: well under a second's work.
    """

    def __init__(self, function: Any) -> None:
        self._kernel, self._left = function, _ALLOWANCE

    def covers(self, cost: float) -> bool:
        """Whether to do without the kernel for one more call, of so many multiply-adds."""
        self._left -= cost + _CALL_COST
        if self._left > 0 and (not _may_postpone or self._is_compiled()):
            self._left = 0
        return self._left > 0

    def _is_compiled(self) -> bool:
        stored = self._kernel._cache  # noqa: SLF001
        is_stored = isinstance(stored, _CheckedCache) and stored.holds_code()
        return is_stored or bool(self._kernel.signatures)


def stop_postponing() -> None:
    """End every `Allowance`, so that results do not depend on the cache even in their last bits."""
    global _may_postpone
    _may_postpone = False


#: For what kernels call. A helper cannot allocate, and so counts no references to its arrays.
helper: Callable[[Callable[..., Any]], Callable[..., Any]] = register_jitable(
    _nrt=False, error_model="numpy"
)


@register_jitable
def new_table(rows: int, lanes: tuple[int, ...]) -> Any:
    """An empty array (rows, *lanes) that starts on a cache line, so no vector straddles two."""
    size = rows * (LANES if len(lanes) else 1)
    memory = np.empty(size + SEGMENT)
    start = -(np.int64(memory.ctypes.data) // 8) % SEGMENT
    return memory[start : start + size].reshape((rows, *lanes))


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _shuffle(builder: Any, first: Any, second: Any, indices: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices)
    return builder.shuffle_vector(first, second, mask)


def _splat(builder: Any, scalar: Any, count: int) -> Any:
    """A vector of `count` copies of a scalar."""
    one = builder.insert_element(ir.VectorType(scalar.type, 1)(ir.Undefined), scalar, _INDEX(0))
    return _shuffle(builder, one, one, [0] * count)


def _join(builder: Any, parts: list[Any]) -> Any:
    """Concatenate vectors of one length, whose number is a power of two."""
    while len(parts) > 1:
        both = list(range(2 * parts[0].type.count))
        parts = [_shuffle(builder, a, b, both) for a, b in zip(parts[::2], parts[1::2])]
    return parts[0]


class _Memory:
    """Emits reads and writes of an array, which it indexes as if flattened in C order."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self.lanes = LANES if kind.ndim > 1 else 1
        if kind.layout != "C":
            raise TypeError(f"Lanes need a C-contiguous array; got {kind}.")
        self._context, self._builder = context, builder
        self._array = context.make_array(kind)(context, builder, value)

    def _pointer(self, start: Any, count: int) -> Any:
        builder, data = self._builder, self._array.data
        if self._context.enable_boundscheck:
            for index in (start, builder.add(start, _INDEX(count - 1))):
                cgutils.do_boundscheck(self._context, builder, index, self._array.nitems)
        vector = ir.VectorType(data.type.pointee, count)
        return builder.bitcast(builder.gep(data, [start], inbounds=True), vector.as_pointer())

    def read(self, start: Any, count: int) -> Any:
        return self._builder.load(self._pointer(start, count), align=8)

    def scalar(self, index: Any) -> Any:
        return self._builder.extract_element(self.read(index, 1), _INDEX(0))

    def holds(self, index: Any) -> Any:
        return self._builder.icmp_signed("<", index, self._array.nitems)

    def write(self, start: Any, vector: Any) -> None:
        self._builder.store(vector, self._pointer(start, vector.type.count), align=8)


def _instruction(
    result: Any, gathers: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make `emit(builder, *arguments)` a function that compiled code can call.

    `emit` receives arrays as `_Memory`, integers as 64-bit values, and floats broadcast to vectors.
    The vectors have `LANES` lanes if `gathers` is set or if any argument is `Lanes` or a table of
    them. Otherwise they have one lane, which is how the code for a single point arises.
    """

    def lanes(kinds: Any) -> int:
        return (
            LANES if gathers or any(k == _lanes or getattr(k, "ndim", 0) > 1 for k in kinds) else 1
        )

    def decorate(emit: Callable[..., Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            def convert(kind: Any, value: Any) -> Any:
                if isinstance(kind, types.Array):
                    return _Memory(context, builder, kind, value)
                if isinstance(kind, types.Integer):
                    return context.cast(builder, value, kind, types.int64)
                return value if kind == _lanes else _splat(builder, value, lanes(signature.args[0]))

            values = cgutils.unpack_tuple(builder, packed[0])
            value = emit(builder, *map(convert, signature.args[0], values))
            if result == _lanes and signature.return_type != _lanes:
                return builder.extract_element(value, _INDEX(0))
            return context.get_dummy_value() if result == types.void else value

        def typed(_: Any, *arguments: Any) -> Any:
            kind = types.float64 if result == _lanes and lanes(arguments) == 1 else result
            return kind(types.StarArgTuple.from_types(arguments)), generate

        typed.__name__, typed.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typed)

    return decorate


def _llvm(builder: Any, name: str, *vectors: Any) -> Any:
    doubles = vectors[0].type
    kind = ir.FunctionType(doubles, [doubles] * len(vectors))
    function = cgutils.get_or_insert_function(
        builder.module, kind, f"llvm.{name}.v{doubles.count}f64"
    )
    return builder.call(function, vectors)


def _define(operations: tuple[Any, ...], name: str) -> None:
    """Overload Python's `operations` on `Lanes` with the LLVM instruction `name`."""
    apply = _instruction(_lanes)(lambda builder, a, b: getattr(builder, name)(a, b))

    def choose(a: Any, b: Any) -> Any:
        return implementation if _lanes in (a, b) else None

    def implementation(a: Any, b: Any) -> Any:
        return apply(a, b)

    for operation in operations:
        overload(operation, jit_options={"_nrt": False})(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")


@_instruction(_lanes)
def full(builder: Any, value: Any, like: Any) -> Any:
    """`value` in every lane. `like` is a table or `Lanes`, and only gives the number of lanes."""
    return value


@_instruction(_lanes)
def load(builder: Any, table: _Memory, row: Any) -> Any:
    """`table[row]`."""
    return table.read(builder.mul(row, _INDEX(table.lanes)), table.lanes)


@_instruction(types.void)
def store(builder: Any, table: _Memory, row: Any, value: Any) -> None:
    """`table[row] = value`."""
    table.write(builder.mul(row, _INDEX(table.lanes)), value)


@_instruction(_lanes, gathers=True)
def adjacent(builder: Any, array: _Memory, start: Any) -> Any:
    """`array.flat[start:][:LANES]`."""
    return array.read(start, LANES)


@_instruction(_lanes, gathers=True)
def segments(builder: Any, array: _Memory, starts: _Memory, first: Any, shift: Any) -> Any:
    """`array[s + shift :][:SEGMENT]` for each s in `starts[first:][: LANES // SEGMENT]`, joined."""
    indices = (starts.scalar(builder.add(first, _INDEX(i))) for i in range(LANES // SEGMENT))
    return _join(builder, [array.read(builder.add(index, shift), SEGMENT) for index in indices])


@_instruction(_lanes, gathers=True)
def repeated(builder: Any, array: _Memory, start: Any) -> Any:
    """`array.flat[start:][: LANES // SEGMENT]`, each `SEGMENT` times."""
    scalars = (array.scalar(builder.add(start, _INDEX(i))) for i in range(LANES // SEGMENT))
    return _join(builder, [_splat(builder, scalar, SEGMENT) for scalar in scalars])


@_instruction(types.void)
def store_transposed(
    builder: Any, table: _Memory, row: Any, lane: Any, low: Any, high: Any
) -> None:
    """`table[row + j, lane + i]` = entry j of segment i, in those rows that the table has.

    `low` and `high` together hold `SEGMENT` segments.
    """
    parts = [
        _shuffle(builder, half, half, list(range(start, start + SEGMENT)))
        for half in (low, high)
        for start in range(0, LANES, SEGMENT)
    ]
    # Each round swaps one bit of i with that bit of j. Adjacent pairs need the cheapest shuffles.
    for bit in (1, 2, 4):
        masks = (
            [j - bit + SEGMENT if j & bit else j for j in range(SEGMENT)],
            [j + SEGMENT if j & bit else j + bit for j in range(SEGMENT)],
        )
        parts = [
            _shuffle(builder, parts[i & ~bit], parts[i | bit], masks[i & bit > 0])
            for i in range(SEGMENT)
        ]
    for j, part in enumerate(parts):
        start = builder.add(builder.mul(builder.add(row, _INDEX(j)), _INDEX(LANES)), lane)
        with builder.if_then(table.holds(start)):
            table.write(start, part)


@_instruction(_lanes)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once where the processor can."""
    return _llvm(builder, "fmuladd", a, b, c)


@_instruction(_lanes)
def magnitude(builder: Any, a: Any) -> Any:
    """|a|."""
    return _llvm(builder, "fabs", a)


@_instruction(_lanes)
def if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a < b, and `otherwise` elsewhere, NaN included."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_instruction(_lanes)
def at_most(builder: Any, a: Any, bound: Any) -> Any:
    """min(a, bound). NaN gives the bound."""
    return builder.select(builder.fcmp_ordered("<", a, bound), a, bound)


@_instruction(_lanes)
def at_least(builder: Any, a: Any, bound: Any) -> Any:
    """max(a, bound). NaN gives the bound."""
    return builder.select(builder.fcmp_ordered(">", a, bound), a, bound)


def _fold(builder: Any, a: Any, merge: Callable[[Any, Any], Any]) -> Any:
    """Reduce a vector to a scalar, by merging its two halves again and again."""
    while (half := a.type.count // 2) > 0:
        a = merge(*(_shuffle(builder, a, a, list(range(s, s + half))) for s in (0, half)))
    return builder.extract_element(a, _INDEX(0))


@_instruction(types.float64)
def largest(builder: Any, a: Any) -> Any:
    """The maximum over the lanes."""
    return _fold(builder, a, lambda x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))


@_instruction(types.float64)
def total(builder: Any, a: Any) -> Any:
    """The sum over the lanes."""
    return _fold(builder, a, builder.fadd)


# Adding this constant to a number below 2⁵¹ rounds it to an integer, which can then be read from
# the last bits of the sum.
_ROUNDER = 1.5 * 2.0**52


def _integers(builder: Any, a: Any) -> Any:
    rounder = a.type([_ROUNDER] * a.type.count)
    longs = ir.VectorType(_INDEX, a.type.count)
    return builder.sub(*(builder.bitcast(v, longs) for v in (builder.fadd(a, rounder), rounder)))


@_instruction(_lanes)
def rounded(builder: Any, a: Any) -> Any:
    """The nearest integers, for |a| < 2⁵¹."""
    rounder = a.type([_ROUNDER] * a.type.count)
    return builder.fsub(builder.fadd(a, rounder), rounder)


@_instruction(types.void)
def store_integers(builder: Any, integers: _Memory, a: Any) -> None:
    """`integers[:] = rounded(a)`."""
    integers.write(_INDEX(0), _integers(builder, a))


@_instruction(_lanes)
def _power_of_two(builder: Any, exponent: Any) -> Any:
    bias, digits = (_splat(builder, _INDEX(n), exponent.type.count) for n in (1023, 52))
    bits = builder.shl(builder.add(_integers(builder, exponent), bias), digits)
    return builder.bitcast(bits, exponent.type)


# log 2 as a sum of two parts. The first has so few digits that its integer multiples are exact.
_LOG_2 = 6.93147180369123816490e-01, 1.90821492927058770002e-10
# The Taylor series of e^r, highest power first. On |r| ≤ ½ log 2, the next term is below 5e-18.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
# For x < 0.01, seven Taylor terms reach float64 precision. With many inputs, most axes have such
# long lengthscales that x never exceeds that.
_SHORT_SERIES, _SMALL = _EXP_SERIES[-7:], 0.01


@helper
def decay(x: Lanes) -> Lanes:
    """e^(−x) for x ≥ 0, with at most two rounding errors. Results below 1e-307 become zero."""
    if largest(x) < _SMALL:
        series, rest = full(0.0, x), x * -1.0
        for coefficient in _SHORT_SERIES:
            series = fma(series, rest, coefficient)
        return series
    x = at_most(x, 709.0)
    power = rounded(x * (-1 / math.log(2)))
    rest = fma(power, -_LOG_2[1], power * -_LOG_2[0] - x)
    series = full(0.0, x)
    for coefficient in _EXP_SERIES:
        series = fma(series, rest, coefficient)
    return series * _power_of_two(power)
