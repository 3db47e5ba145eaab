"""Translates a kernel's Python source into LLVM's text.

A function is translated once for each set of argument kinds and constants that it is called with.
A variable keeps the kind of its first value. There is no allocation, and no check of an index.
"""

import ast
import builtins
import inspect
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from perilune.compiler import operations
from perilune.compiler.kernels import BODIES, INLINED
from perilune.compiler.lanes import unrolled
from perilune.compiler.values import (
    BOOL,
    INT,
    Builder,
    Record,
    Value,
    in_register,
    is_constant,
    leaves,
    rebuilt,
)

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.Invert: operator.invert,
    ast.USub: operator.neg, ast.Not: operator.not_,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne,
}  # fmt: skip


def translate(function: Callable[..., None], parameters: list[Record | tuple[Any, int]]) -> str:
    """A module whose `entry` takes the address of the arguments. A parameter is a kind and a place."""
    module = _Module()
    code = Builder(module.declarations)
    given = [p if isinstance(p, Record) else operations.argument(code, *p) for p in parameters]
    module.call(code, function, given)
    code.leave("ret void")
    entry = f"define void @entry(ptr %arguments) #0 {{\n{code.text()}\n}}"
    ending = 'attributes #0 = { nounwind "min-legal-vector-width"="512" }\n!0 = !{}'
    return "\n".join([*sorted(module.declarations), *module.definitions, entry, ending])


class _Module:
    def __init__(self) -> None:
        self.declarations, self.definitions = set[str](), list[str]()
        self._known: dict[str, tuple[str, Any]] = {}

    def call(self, code: Builder, function: Any, arguments: list[Any]) -> Any:
        given = list(leaves(tuple(arguments)))
        blank = (
            Value(g.kind, f"%p{n}") if isinstance(g, Value) else g for n, g in enumerate(given)
        )
        parameters = rebuilt(tuple(arguments), blank)
        if (key := f"{id(function)} {parameters!r}") not in self._known:
            self._known[key] = self._define(function, parameters)
        name, result = self._known[key]
        passed = "".join(f", {each}" for each in given if isinstance(each, Value))
        whole = code.make("", f"call fastcc {_structure(result)} @{name}(ptr %arguments{passed})")
        parts = (
            code.make(part.kind, f"extractvalue {_structure(result)} {whole.name}, {number}")
            for number, part in enumerate(leaves(result))
        )
        return rebuilt(result, parts)

    def _define(self, function: Any, parameters: tuple[Any, ...]) -> tuple[str, Any]:
        body = _Function(self, function, parameters)
        name = f"{function.__name__}.{len(self.definitions)}"
        taken = "".join(f", {each}" for each in leaves(parameters) if isinstance(each, Value))
        manner = "alwaysinline" if INLINED[function] else "noinline"
        self.definitions.append(
            f"define internal fastcc {_structure(body.result)} @{name}(ptr %arguments{taken}) "
            f"{manner} #0 {{\n{body.code.text()}\n}}"
        )
        return name, body.result


def _structure(result: Any) -> str:
    return f"{{{', '.join(str(part.kind) for part in leaves(result))}}}"


@cache
def _parsed(function: Any) -> ast.FunctionDef:
    tree = ast.parse(inspect.getsource(function)).body[0]
    assert isinstance(tree, ast.FunctionDef)
    return tree


class _Function:
    def __init__(self, module: _Module, function: Any, parameters: tuple[Any, ...]) -> None:
        self.module, self.function, self.code = module, function, Builder(module.declarations)
        self.result: Any = None
        self.fixed, self.slots = dict[str, Any](), dict[str, Any]()
        self.loop_ends = list[str]()
        tree = _parsed(function)
        names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
        stored = [node.id for node in names if isinstance(node.ctx, ast.Store)]
        self.once = {name for name in stored if stored.count(name) == 1}
        for parameter, value in zip(tree.args.args, parameters, strict=True):
            self.once.discard(parameter.arg)
            if parameter.arg in stored:
                self.assign(ast.Name(parameter.arg), value)
            else:
                self.fixed[parameter.arg] = value
        self.block(tree.body)
        if not self.result:
            self.returned(())

    def block(self, statements: list[ast.stmt]) -> bool:
        """Whether it has certainly returned, so that what follows is left out."""
        for statement in statements:
            try:
                if self.statement(statement):
                    return True
            except Exception as error:
                error.add_note(f"in {self.function.__name__}: {ast.unparse(statement)[:80]}")
                raise
        return False

    def statement(self, node: ast.stmt) -> bool:
        match node:
            case ast.Expr(value):
                self.value(value)
            case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
                self.assign(target, self.value(value))
            case ast.AugAssign(target, op, value):
                self.assign(target, self.apply(op, target, value))
            case ast.Return(value):
                self.returned(self.value(value) if value else ())
                return True
            case ast.If(test, body, otherwise):
                if is_constant(truth := self.value(test)):
                    return self.block(body if truth else otherwise)
                self.branch(truth, lambda: self.block(body), lambda: self.block(otherwise))
            case ast.While(test, body, []):
                self.loop(lambda: self.value(test), lambda: self.block(body))
            case ast.For(ast.Name(name), ast.Call(kind, bounds), body, []):
                self.count(name, self.value(kind), [self.value(bound) for bound in bounds], body)
            case ast.Break():
                self.code.leave(f"br label %{self.loop_ends[-1]}")
            case _:
                raise TypeError("a kernel cannot have such a statement")
        return False

    def assign(self, target: ast.expr, value: Any) -> None:
        code = self.code
        match target:
            case ast.Name("_"):
                pass
            case ast.Name(name) if name in self.once and is_constant(value):
                self.fixed[name] = value
            case ast.Name(name):
                self.fixed.pop(name, None)
                if name not in self.slots:
                    made = (code.slot(in_register(part).kind) for part in leaves(value))
                    self.slots[name] = rebuilt(value, made)
                for slot, part in zip(leaves(self.slots[name]), leaves(value), strict=True):
                    code.store(code.convert(part, slot.kind), slot.name)
            case ast.Tuple(targets):
                for inner, part in zip(targets, value, strict=True):
                    self.assign(inner, part)
            case ast.Subscript(array, index):
                place = operations.element(code, self.value(array), self.value(index))
                code.store(code.convert(value, place.kind), place.name)
            case _:
                raise TypeError("a kernel cannot assign to that")

    def returned(self, value: Any) -> None:
        if self.result is None:
            self.result = rebuilt(value, map(in_register, leaves(value)))
        kind, whole = _structure(self.result), "poison"
        for number, (first, part) in enumerate(
            zip(leaves(self.result), leaves(value), strict=True)
        ):
            part = self.code.convert(part, first.kind)
            whole = self.code.make(kind, f"insertvalue {kind} {whole}, {part}, {number}").name
        self.code.leave(f"ret {kind} {whole}")

    def branch(self, truth: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> None:
        code = self.code
        first, second, after = (code.fresh(name) for name in ("yes", "no", "after"))
        code.leave(f"br {code.convert(truth, BOOL)}, label %{first}, label %{second}", first)
        yes()
        code.leave(f"br label %{after}", second)
        no()
        code.leave(f"br label %{after}", after)

    def loop(self, test: Callable[[], Any], body: Callable[[], Any]) -> None:
        code = self.code
        top, inside, after = (code.fresh(name) for name in ("top", "inside", "after"))
        code.leave(f"br label %{top}", top)
        code.leave(f"br {code.convert(test(), BOOL)}, label %{inside}, label %{after}", inside)
        self.loop_ends.append(after)
        body()
        code.leave(f"br label %{top}", self.loop_ends.pop())

    def count(self, name: str, kind: Any, bounds: list[Any], body: list[ast.stmt]) -> None:
        """A loop over `unrolled`, or over a `range` that rises."""
        if kind is unrolled:
            for self.fixed[name] in range(*bounds):
                self.block(body)
            return
        code, (start, stop, step) = (
            self.code,
            (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3],
        )
        counter = code.slot(INT).name
        code.store(code.convert(start, INT), counter)

        def once() -> None:
            self.assign(ast.Name(name), number := code.load(INT, counter))
            code.store(self.call(operator.add, [number, step]), counter)
            self.block(body)

        self.loop(lambda: self.call(operator.lt, [code.load(INT, counter), stop]), once)

    def value(self, node: ast.expr) -> Any:
        code = self.code
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name) if name in self.fixed:
                return self.fixed[name]
            case ast.Name(name) if name in self.slots:
                slots = self.slots[name]
                return rebuilt(slots, (code.load(slot.kind, slot.name) for slot in leaves(slots)))
            case ast.Name(name):
                return (vars(builtins) | self.function.__globals__)[name]
            case ast.Tuple(parts):
                return tuple(map(self.value, parts))
            case ast.Attribute(owner, name):
                return operations.attribute(code, self.value(owner), name)
            case ast.Subscript(owner, index):
                if not isinstance(whole := self.value(owner), Value):
                    return whole[self.value(index)]
                place = operations.element(code, whole, self.value(index))
                return code.load(place.kind, place.name)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self.apply(op, left, right)
            case ast.UnaryOp(op, operand):
                return self.apply(op, operand)
            case ast.BoolOp(op, parts):
                return self.truth(isinstance(op, ast.And), parts)
            case ast.IfExp(test, yes, no):
                if is_constant(truth := self.value(test)):
                    return self.value(yes if truth else no)
                return operations.select(
                    code, code.convert(truth, BOOL), *map(self.value, (yes, no))
                )
            case ast.Call(function, arguments, []):
                return self.call(self.value(function), list(map(self.value, arguments)))
        raise TypeError("a kernel cannot have such an expression")

    def truth(self, needs_all: bool, parts: list[ast.expr]) -> Value:
        """A later part is not evaluated if an earlier one decides."""
        slot = self.code.slot(BOOL).name

        def test(number: int) -> None:
            if number < len(parts):
                self.code.store(truth := self.code.convert(self.value(parts[number]), BOOL), slot)
                sides = (lambda: test(number + 1), lambda: None)
                self.branch(truth, *(sides if needs_all else sides[::-1]))

        test(0)
        return self.code.load(BOOL, slot)

    def apply(self, op: ast.AST, *operands: ast.expr) -> Any:
        return self.call(_OPERATORS[type(op)], list(map(self.value, operands)))

    def call(self, function: Any, arguments: list[Any]) -> Any:
        if arguments and isinstance(arguments[0], Record):
            function = BODIES.get((function, arguments[0].origin), function)
        if function in INLINED:
            return self.module.call(self.code, function, arguments)
        if function in operations.ON_LANES:
            return operations.ON_LANES[function](self.code, *arguments)
        if is_constant(tuple(arguments)):
            return function(*arguments)
        return operations.PLAIN[function](self.code, *arguments)
