"""What a kernel's expressions stand for while it is translated, and the LLVM text that they make.

A value is a Python constant, a `Value` in a register, a `Record`, or a tuple of values.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

from perilune.compiler.lanes import WIDTH

INT, FLOAT, BOOL = "i64", "double", "i1"
SINGLE, SINGLES = "float", f"<{WIDTH} x float>"
LANES, MASK = f"<{WIDTH} x double>", f"<{WIDTH} x i1>"


@dataclass(frozen=True)
class Array:
    """The kind of a C-contiguous array. Its value points at its address, which its sizes follow."""

    element: str
    dimensions: int

    def __str__(self) -> str:
        return "ptr"


Kind = str | Array


@dataclass(frozen=True)
class Value:
    kind: Kind
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


class Vec(NamedTuple):
    x: Any
    y: Any
    z: Any


@dataclass(frozen=True)
class Record:
    """A named tuple among the entry point's arguments: each field's kind and its place in them."""

    origin: type
    fields: tuple[tuple[str, Kind, int], ...]


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        for part in value:
            yield from leaves(part)
    else:
        yield value


def rebuilt(shape: Any, parts: Iterator[Any]) -> Any:
    """Tuples nested as in `shape`, with other leaves."""
    if not isinstance(shape, tuple):
        return next(parts)
    inner = [rebuilt(part, parts) for part in shape]
    return Vec(*inner) if isinstance(shape, Vec) else tuple(inner)


def is_constant(value: Any) -> bool:
    return not any(isinstance(leaf, Value | Record) for leaf in leaves(value))


def in_register(value: Any) -> Value:
    if isinstance(value, Value):
        return value
    if isinstance(value, bool):
        return Value(BOOL, str(value).lower())
    if isinstance(value, int):
        return Value(INT, str(int(value)))
    return Value(FLOAT, f"0x{struct.unpack('Q', struct.pack('d', value))[0]:016X}")


class Builder:
    """The body of one function. Its first parameter, `%arguments`, is the entry point's."""

    def __init__(self, declarations: set[str]) -> None:
        self.declarations, self._numbers = declarations, count()
        self._slots, self._lines = list[str](), list[str]()

    def fresh(self, prefix: str) -> str:
        return f"{prefix}{next(self._numbers)}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def make(self, kind: Kind, instruction: str) -> Value:
        self.do(f"{(name := self.fresh('%v'))} = {instruction}")
        return Value(kind, name)

    def leave(self, instruction: str, label: str | None = None) -> None:
        """End the block, and open the one with this label, or else one that is never reached."""
        self._lines += [instruction, f"{label or self.fresh('dead')}:"]

    def slot(self, kind: Kind) -> Value:
        self._slots.append(f"{(name := self.fresh('%s'))} = alloca {kind}")
        return Value(kind, name)

    def load(self, kind: Kind, address: str, fixed: bool = False) -> Value:
        return self.make(
            kind, f"load {kind}, ptr {address}, align 8" + ", !invariant.load !0" * fixed
        )

    def store(self, value: Value, address: str) -> None:
        self.do(f"store {value}, ptr {address}, align 8")

    def offset(self, kind: str, address: str, index: Any) -> str:
        return self.make("ptr", f"getelementptr {kind}, ptr {address}, {in_register(index)}").name

    def call(self, kind: str, function: str, *arguments: Value) -> Value:
        kinds = ", ".join(str(argument.kind) for argument in arguments)
        self.declarations.add(f"declare {kind} @{function}({kinds})")
        return self.make(kind, f"call {kind} @{function}({', '.join(map(str, arguments))})")

    def convert(self, given: Any, kind: Kind) -> Value:
        """Widen a whole number to a float, or a number to lanes; or take a number's truth."""
        value = in_register(given)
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
        raise TypeError(f"a {value.kind} cannot serve as a {kind}")

    def alike(self, *given: Any) -> list[Value]:
        """All as the widest of their kinds."""
        kinds = [in_register(value).kind for value in given]
        kind = next((each for each in (LANES, SINGLES, FLOAT) if each in kinds), kinds[0])
        return [self.convert(value, kind) for value in given]

    def in_lanes(self, *given: Any) -> list[Value]:
        """All as lanes, of single precision if one of them is."""
        single = any(in_register(value).kind in (SINGLE, SINGLES) for value in given)
        return [self.convert(value, SINGLES if single else LANES) for value in given]

    def text(self) -> str:
        return "\n".join([*self._slots, *self._lines, "unreachable"])
