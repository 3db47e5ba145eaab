"""The values that stand for a kernel's expressions during translation, and the builder of LLVM IR.

An expression translates to a Python constant, a `Value`, a `TupleArgument`, or a tuple of those. A
value's "kind" is its LLVM type, or an `Array`.

A kernel is a numerical function, in a subset of Python, that this package compiles to machine code. Its
arguments arrive packed in one block of 8-byte words, in which offsets are counted.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

from perilune.compiler.lanes import WIDTH

INT = "i64"
FLOAT = "double"
BOOL = "i1"
SINGLE = "float"
SINGLES = f"<{WIDTH} x float>"
LANES = f"<{WIDTH} x double>"
MASK = f"<{WIDTH} x i1>"


@dataclass(frozen=True)
class Array:
    """The kind of a C-contiguous array. Its value points at the data's address, followed by the shape."""

    element: str
    dimensions: int

    def __str__(self) -> str:
        return "ptr"


Kind = str | Array


@dataclass(frozen=True)
class Value:
    """An LLVM operand: a register such as `%v3`, or a literal, with its kind."""

    kind: Kind
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


class Vec(NamedTuple):
    """A `lanes.Vector` during translation: one value for each component."""

    x: Any
    y: Any
    z: Any


@dataclass(frozen=True)
class TupleArgument:
    """A named tuple passed to an entry point: its class, and each field's name, kind and offset."""

    origin: type
    fields: tuple[tuple[str, Kind, int], ...]


def leaves(value: Any) -> Iterator[Any]:
    """The values in nested tuples, depth first."""
    if isinstance(value, tuple):
        for part in value:
            yield from leaves(part)
    else:
        yield value


def rebuilt(shape: Any, parts: Iterator[Any]) -> Any:
    """The inverse of `leaves`: tuples nested as in `shape`, filled from `parts`."""
    if not isinstance(shape, tuple):
        return next(parts)
    inner = [rebuilt(part, parts) for part in shape]
    return Vec(*inner) if isinstance(shape, Vec) else tuple(inner)


def is_constant(value: Any) -> bool:
    return not any(isinstance(leaf, Value | TupleArgument) for leaf in leaves(value))


def as_operand(value: Any) -> Value:
    """A `Value` unchanged, or a Python constant as an LLVM literal. A float keeps its exact bits."""
    if isinstance(value, Value):
        return value
    if isinstance(value, bool):
        return Value(BOOL, str(value).lower())
    if isinstance(value, int):
        return Value(INT, str(int(value)))
    return Value(FLOAT, f"0x{struct.unpack('Q', struct.pack('d', value))[0]:016X}")


class Builder:
    """Collects the LLVM instructions of one function.

    Every function's first parameter is `%arguments`, the address of the entry point's packed arguments.
    """

    def __init__(self, declarations: set[str]) -> None:
        self.declarations = declarations
        self._numbers = count()
        self._slots: list[str] = []
        self._lines: list[str] = []

    def fresh(self, prefix: str) -> str:
        """A name for a register or a label that this function has not used yet."""
        return f"{prefix}{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def make(self, kind: Kind, instruction: str) -> Value:
        """Emit an instruction that has a result, and return the register that holds it."""
        name = self.fresh("%v")
        self.do(f"{name} = {instruction}")
        return Value(kind, name)

    def leave(self, instruction: str, label: str | None = None) -> None:
        """End the basic block with a branch or a return. Open the block `label`, or an unreachable one."""
        self._lines += [instruction, f"{label or self.fresh('dead')}:"]

    def slot(self, kind: Kind) -> Value:
        """The address of new stack space for a local variable."""
        name = self.fresh("%s")
        self._slots.append(f"{name} = alloca {kind}")
        return Value(kind, name)

    def load(self, kind: Kind, address: str, invariant: bool = False) -> Value:
        """Load a value. `invariant` tells LLVM that the memory does not change during the call."""
        metadata = ", !invariant.load !0" if invariant else ""
        return self.make(kind, f"load {kind}, ptr {address}, align 8{metadata}")

    def store(self, value: Value, address: str) -> None:
        self.do(f"store {value}, ptr {address}, align 8")

    def offset(self, kind: str, address: str, index: Any) -> str:
        """The address of element `index` in an array of `kind`."""
        return self.make("ptr", f"getelementptr {kind}, ptr {address}, {as_operand(index)}").name

    def call(self, kind: str, function: str, *arguments: Value) -> Value:
        """Call an LLVM intrinsic or a function of the C library."""
        kinds = ", ".join(str(argument.kind) for argument in arguments)
        self.declarations.add(f"declare {kind} @{function}({kinds})")
        return self.make(kind, f"call {kind} @{function}({', '.join(map(str, arguments))})")

    def convert(self, given: Any, kind: Kind) -> Value:
        """Convert a number to a float, to lanes or to a truth value, as `kind` asks."""
        value = as_operand(given)
        if value.kind == kind:
            return value
        if kind == BOOL and value.kind in (INT, FLOAT):
            test = f"icmp ne {value}, 0" if value.kind == INT else f"fcmp une {value}, 0.0"
            return self.make(BOOL, test)
        if (value.kind, kind) == (INT, FLOAT):
            return self.make(FLOAT, f"sitofp {value} to double")
        if (value.kind, kind) == (FLOAT, SINGLE):
            return self.make(SINGLE, f"fptrunc {value} to float")
        if kind in (LANES, SINGLES) and value.kind in (INT, FLOAT, SINGLE):
            number = self.convert(value, FLOAT if kind == LANES else SINGLE)
            first = self.make(kind, f"insertelement {kind} poison, {number}, i32 0")
            return self.make(
                kind, f"shufflevector {first}, {first}, <{WIDTH} x i32> zeroinitializer"
            )
        raise TypeError(f"a value of type {value.kind} cannot be converted to {kind}")

    def to_common_kind(self, *given: Any) -> list[Value]:
        """Convert all of the values to the widest of their kinds."""
        kinds = [as_operand(value).kind for value in given]
        kind = next((each for each in (LANES, SINGLES, FLOAT) if each in kinds), kinds[0])
        return [self.convert(value, kind) for value in given]

    def to_lanes(self, *given: Any) -> list[Value]:
        """Convert all of the values to lanes, in single precision if any of them is single."""
        single = any(as_operand(value).kind in (SINGLE, SINGLES) for value in given)
        return [self.convert(value, SINGLES if single else LANES) for value in given]

    def text(self) -> str:
        return "\n".join([*self._slots, *self._lines, "unreachable"])
