"""Teaches Numba the types and operations declared in `lanes`. Importing it registers them."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from perilune.dynamics import lanes

_DOUBLES = ir.VectorType(ir.DoubleType(), lanes.WIDTH)
_BITS = ir.VectorType(ir.IntType(1), lanes.WIDTH)
_FUSE = ("contract",)  # a * b + c may become one instruction; nothing is reordered


class LanesType(types.Type):
    pass


class VectorType(types.Type):
    pass


class MaskType(types.Type):
    pass


LANES, VECTOR, MASK = LanesType("Lanes"), VectorType("Vector"), MaskType("Mask")
_PATTERNS = {
    "L": LanesType,
    "V": VectorType,
    "M": MaskType,
    "f": types.Number,
    "i": types.Integer,
    "A": types.Array,
}

register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
register_model(MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))
register_model(VectorType)(
    lambda manager, kind: models.StructModel(manager, kind, [(name, LANES) for name in "xyz"])
)
for _name in "xyz":
    make_attribute_wrapper(VectorType, _name, _name)


def _define(function: Any, forms: str, result: Any, emit: Callable[..., Any]) -> None:
    """Type and lower `function` for each form, a word with one `_PATTERNS` letter per argument.

    `emit(builder, *arguments)` gets numbers as lanes and arrays as pointers to rows. With a
    `Vector` among the arguments it is called once for each component.
    """
    for form in forms.split():
        kinds = [_PATTERNS[letter] for letter in form]

        def infer(*given: Any, kinds: list[Any] = kinds) -> Any:
            fits = all(isinstance(g, k) for g, k in zip(given, kinds, strict=True))
            return result if fits else None

        def lower(context: Any, builder: Any, signature: Any, values: Any, form: str = form) -> Any:
            given = zip(form, signature.args, values, strict=True)
            arguments = [_operand(context, builder, *each) for each in given]
            if "V" not in form:
                value = emit(builder, *arguments)
            else:
                value = [emit(builder, *_component(builder, form, arguments, i)) for i in range(3)]
            if result is types.none:
                return context.get_dummy_value()
            return cgutils.make_anonymous_struct(builder, value) if result is VECTOR else value

        typer = _with_arity(infer, len(form))
        type_callable(function)(lambda _, typer=typer: typer)
        lower_builtin(function, *kinds)(lower)


def _with_arity(infer: Callable[..., Any], count: int) -> Callable[..., Any]:
    """Numba reads a typer's signature, so it cannot take `*args`."""
    typers: list[Callable[..., Any]] = [
        lambda a: infer(a),
        lambda a, b: infer(a, b),
        lambda a, b, c: infer(a, b, c),
    ]
    return typers[count - 1]


def _operand(context: Any, builder: Any, letter: str, kind: Any, value: Any) -> Any:
    if letter == "f":
        number = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
        zeros = ir.VectorType(ir.IntType(32), lanes.WIDTH)([0] * lanes.WIDTH)
        return builder.shuffle_vector(first, first, zeros)
    if letter == "i":
        return context.cast(builder, value, kind, types.intp)
    if letter == "A":
        data = context.make_array(kind)(context, builder, value).data
        return builder.bitcast(data, _DOUBLES.as_pointer())
    return value


def _component(builder: Any, form: str, arguments: list[Any], axis: int) -> list[Any]:
    """One component of each vector argument; a row number moves on with it."""
    return [
        builder.extract_value(value, axis)
        if letter == "V"
        else builder.add(value, value.type(axis))
        if letter == "i"
        else value
        for letter, value in zip(form, arguments, strict=True)
    ]


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSE)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        full_name = f"llvm.{name}.v{lanes.WIDTH}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, full_name), [value]
        )

    return emit


def _load(builder: Any, rows: Any, row: Any) -> Any:
    return builder.load(builder.gep(rows, [row]), align=8)


def _load_vector(builder: Any, rows: Any, row: Any) -> list[Any]:
    return [_load(builder, rows, builder.add(row, row.type(axis))) for axis in range(3)]


def _store(builder: Any, rows: Any, row: Any, value: Any) -> None:
    builder.store(value, builder.gep(rows, [row]), align=8)


def _any_lane(builder: Any, mask: Any) -> Any:
    packed = ir.IntType(lanes.WIDTH)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, packed), packed(0))


def _register() -> None:
    for name, instruction, vector_forms in (
        ("add", "fadd", "VV"),
        ("sub", "fsub", "VV"),
        ("mul", "fmul", "VL Vf"),
        ("truediv", "fdiv", ""),
    ):
        for function in (getattr(operator, name), getattr(operator, "i" + name)):
            _define(function, "LL Lf fL", LANES, _arithmetic(instruction))
            _define(function, vector_forms, VECTOR, _arithmetic(instruction))
    for name, symbol in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">=")):
        _define(getattr(operator, name), "LL Lf", MASK, _comparison(symbol))
    _define(operator.neg, "L", LANES, lambda builder, a: builder.fneg(a))
    _define(operator.neg, "V", VECTOR, lambda builder, a: builder.fneg(a))
    _define(operator.and_, "MM", MASK, lambda builder, a, b: builder.and_(a, b))
    _define(operator.or_, "MM", MASK, lambda builder, a, b: builder.or_(a, b))
    _define(operator.invert, "M", MASK, lambda builder, a: builder.xor(a, _BITS([1] * lanes.WIDTH)))
    for function, name in ((abs, "fabs"), (lanes.sqrt, "sqrt"), (lanes.floor, "floor")):
        _define(function, "L", LANES, _intrinsic(name))
    _define(lanes.splat, "f", LANES, lambda _, a: a)
    _define(lanes.vector, "LLL LLf Lff fff", VECTOR, lambda _, *parts: parts)
    _define(lanes.load, "Ai", LANES, _load)
    _define(lanes.load_vector, "Ai", VECTOR, _load_vector)
    _define(lanes.store, "AiL AiV", types.none, _store)
    _define(lanes.where, "MLL MLf MfL Mff", LANES, lambda builder, *parts: builder.select(*parts))
    _define(lanes.where, "MVV", VECTOR, lambda builder, *parts: builder.select(*parts))
    _define(lanes.any_lane, "M", types.boolean, _any_lane)


_register()
