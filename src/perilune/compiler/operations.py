"""The LLVM instructions for each operator and built-in function that a kernel may use.

A kernel is a numerical function, in a subset of Python, that this package compiles to machine code.
Each function here appends instructions to the builder `code`, and returns the `Value` that holds the
result, or a `Vec` of three. A value's kind is its LLVM type. `LANES` and `SINGLES` are SIMD vectors of
eight doubles and of eight floats, and `MASK` is one of eight truth values.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from perilune.compiler import lanes
from perilune.compiler.values import (
    BOOL,
    FLOAT,
    INT,
    LANES,
    MASK,
    SINGLES,
    Array,
    Builder,
    TupleArgument,
    Value,
    Vec,
    as_operand,
    leaves,
    rebuilt,
)

# Each operator's instruction for integers, and for floats. Integer division is unsigned, so a kernel must
# not divide a negative integer. `contract` allows a * b + c to be fused; nothing is reordered.
_ARITHMETIC = {
    operator.add: ("add nsw", "fadd contract"),
    operator.sub: ("sub nsw", "fsub contract"),
    operator.mul: ("mul nsw", "fmul contract"),
    operator.truediv: ("", "fdiv contract"),
    operator.floordiv: ("udiv", ""),
    operator.mod: ("urem", ""),
    operator.and_: ("and", ""),
    operator.or_: ("or", ""),
}
_COMPARISONS = {
    operator.lt: ("slt", "olt"),
    operator.le: ("sle", "ole"),
    operator.gt: ("sgt", "ogt"),
    operator.ge: ("sge", "oge"),
    operator.eq: ("eq", "oeq"),
    operator.ne: ("ne", "une"),
}


def _arithmetic(function: Any, code: Builder, a: Any, b: Any) -> Any:
    if isinstance(a, Vec):
        pairs = zip(a, b if isinstance(b, Vec) else [b] * 3, strict=True)
        return Vec(*(_arithmetic(function, code, *pair) for pair in pairs))
    if function is operator.truediv:  # As in Python, the quotient of two integers is a float.
        a, b, _ = code.to_common_kind(a, b, 0.0)
    else:
        a, b = code.to_common_kind(a, b)
    for_integers, for_floats = _ARITHMETIC[function]
    instruction = for_floats if a.kind in (FLOAT, LANES, SINGLES) else for_integers
    if not instruction:
        raise TypeError(f"{function.__name__} does not take a {a.kind}")
    return code.make(a.kind, f"{instruction} {a}, {b.name}")


def _compare(function: Any, code: Builder, a: Any, b: Any) -> Value:
    a, b = code.to_common_kind(a, b)
    for_integers, for_floats = _COMPARISONS[function]
    test = f"icmp {for_integers}" if a.kind == INT else f"fcmp {for_floats}"
    return code.make(MASK if a.kind == LANES else BOOL, f"{test} {a}, {b.name}")


def _negate(code: Builder, a: Any) -> Any:
    if isinstance(a, Vec):
        return Vec(*(_negate(code, part) for part in a))
    return code.make(a.kind, f"sub {INT} 0, {a.name}" if a.kind == INT else f"fneg {a}")


def _square(code: Builder, a: Any, power: Any) -> Any:
    if power != 2:
        raise TypeError("only squares are supported")
    return _arithmetic(operator.mul, code, a, a)


def select(code: Builder, test: Value, yes: Any, no: Any) -> Any:
    """Choose between two values that have both been computed. A mask chooses lane by lane."""
    chosen = []
    for pair in zip(leaves(yes), leaves(no), strict=True):
        a, b = code.to_lanes(*pair) if test.kind == MASK else code.to_common_kind(*pair)
        chosen.append(code.make(a.kind, f"select {test}, {a}, {b}"))
    return rebuilt(yes, iter(chosen))


def _intrinsic(name: str, code: Builder, a: Value) -> Value:
    suffix = {LANES: f"v{lanes.WIDTH}f64", SINGLES: f"v{lanes.WIDTH}f32", FLOAT: "f64"}[str(a.kind)]
    return code.call(str(a.kind), f"llvm.{name}.{suffix}", a)


def _recast(instruction: str, kind: str, code: Builder, a: Vec) -> Vec:
    return Vec(*(code.make(kind, f"{instruction} {part} to {kind}") for part in a))


def _call_c_library(name: str, code: Builder, *arguments: Any) -> Value:
    return code.call(FLOAT, name, *(code.convert(each, FLOAT) for each in arguments))


def _min_or_max(better: Any, code: Builder, a: Any, b: Any) -> Any:
    return select(code, _compare(better, code, b, a), b, a)


def _to_integer(code: Builder, a: Value) -> Value:
    """Truncate a float. A value out of range saturates, and NaN becomes zero."""
    return a if a.kind == INT else code.call(INT, "llvm.fptosi.sat.i64.f64", a)


def _any_lane(code: Builder, mask: Value) -> Value:
    bits = code.make(f"i{lanes.WIDTH}", f"bitcast {mask} to i{lanes.WIDTH}")
    return code.make(BOOL, f"icmp ne {bits}, 0")


def _row_address(code: Builder, rows: Value, row: Any, extra_rows: int = 0) -> str:
    first = code.offset(LANES, code.load("ptr", rows.name, invariant=True).name, row)
    return code.offset(LANES, first, extra_rows)


def _store(code: Builder, rows: Value, row: Any, value: Any) -> None:
    for extra_rows, part in enumerate(leaves(value)):
        code.store(code.convert(part, LANES), _row_address(code, rows, row, extra_rows))


def attribute(code: Builder, owner: Any, name: str) -> Any:
    """A field of a tuple argument, an array's `shape` or `size`, or a Python object's attribute."""
    if isinstance(owner, TupleArgument):
        return argument(code, *next(field[1:] for field in owner.fields if field[0] == name))
    if not (isinstance(owner, Value) and isinstance(owner.kind, Array)):
        return getattr(owner, name)
    offsets = range(1, owner.kind.dimensions + 1)
    shape = tuple(
        code.load(INT, code.offset(INT, owner.name, at), invariant=True) for at in offsets
    )
    return {"shape": shape, **({"size": shape[0]} if len(shape) == 1 else {})}[name]


def argument(code: Builder, kind: Any, offset: int) -> Value:
    """The entry point's argument at an offset, counted in 8-byte words, in the packed arguments."""
    address = code.offset(INT, "%arguments", offset)
    if isinstance(kind, Array):
        return Value(kind, address)
    return code.convert(code.load(FLOAT if kind == FLOAT else INT, address, invariant=True), kind)


def element(code: Builder, array: Value, index: Any) -> Value:
    """The kind and the address of an array's element."""
    assert isinstance(array.kind, Array)
    flat: Any = 0
    for size, part in zip(attribute(code, array, "shape"), leaves(index), strict=True):
        flat = _arithmetic(operator.add, code, _arithmetic(operator.mul, code, flat, size), part)
    data = code.load("ptr", array.name, invariant=True).name
    return Value(array.kind.element, code.offset(array.kind.element, data, code.convert(flat, INT)))


# The function that emits the code for each operator or built-in. The translator evaluates a call in
# Python instead if all of the call's arguments are constants.
BUILT_INS: dict[Any, Callable[..., Any]] = {
    **{function: partial(_arithmetic, function) for function in _ARITHMETIC},
    **{function: partial(_compare, function) for function in _COMPARISONS},
    operator.neg: _negate,
    operator.pow: _square,
    operator.not_: lambda code, a: code.make(BOOL, f"xor {code.convert(a, BOOL)}, true"),
    operator.invert: lambda code, a: code.make(MASK, f"icmp eq {a}, zeroinitializer"),
    abs: partial(_intrinsic, "fabs"),
    int: _to_integer,
    min: partial(_min_or_max, operator.lt),
    max: partial(_min_or_max, operator.gt),
    math.sqrt: partial(_intrinsic, "sqrt"),
    math.asin: partial(_call_c_library, "asin"),
    math.atan2: partial(_call_c_library, "atan2"),
}
# The function that emits the code for each SIMD operation that `lanes` declares.
LANE_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    lanes.splat: lambda code, a: code.convert(a, LANES),
    lanes.vector: lambda code, *parts: Vec(*code.to_lanes(*parts)),
    lanes.single: partial(_recast, "fptrunc", SINGLES),
    lanes.double: partial(_recast, "fpext", LANES),
    lanes.like: lambda code, template, number: code.convert(number, template.kind),
    lanes.load: lambda code, rows, row: code.load(LANES, _row_address(code, rows, row)),
    lanes.load_vector: lambda code, rows, row: Vec(
        *(code.load(LANES, _row_address(code, rows, as_operand(row), axis)) for axis in range(3))
    ),
    lanes.store: _store,
    lanes.where: select,
    lanes.any_lane: _any_lane,
    lanes.sqrt: partial(_intrinsic, "sqrt"),
    lanes.floor: partial(_intrinsic, "floor"),
}
