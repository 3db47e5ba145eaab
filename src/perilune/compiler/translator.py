"""Translates a kernel's Python source into LLVM's intermediate representation (IR), as text.

A function is specialised: it is translated once for each combination of argument kinds and constant
arguments that it is called with. Expressions of constants are evaluated during translation. A variable
keeps the kind of its first value. Kernels cannot allocate memory or pass keyword arguments, and array
indices are not checked.

A kernel is a numerical function, in a subset of Python, that this package compiles to machine code. A
value's kind is its LLVM type, or an array's element type and number of dimensions. The leaves of a
value are the items of its nested tuples.
"""

import ast
import builtins
import inspect
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from perilune.compiler import operations
from perilune.compiler.kernels import HOOK_BODIES, IS_INLINED
from perilune.compiler.lanes import unrolled
from perilune.compiler.values import (
    BOOL,
    INT,
    Builder,
    TupleArgument,
    Value,
    as_operand,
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


def translate(
    function: Callable[..., None], parameters: list[TupleArgument | tuple[Any, int]]
) -> str:
    """The IR of a module whose function `entry` runs the kernel, given its packed arguments' address.

    Each parameter is a `TupleArgument`, or an array's kind and offset in the packed arguments.
    """
    module = _ModuleTranslator()
    code = Builder(module.declarations)
    given = [
        p if isinstance(p, TupleArgument) else operations.argument(code, *p) for p in parameters
    ]
    module.call(code, function, given)
    code.leave("ret void")
    entry = f"define void @entry(ptr %arguments) #0 {{\n{code.text()}\n}}"
    ending = 'attributes #0 = { nounwind "min-legal-vector-width"="512" }\n!0 = !{}'
    return "\n".join([*sorted(module.declarations), *module.definitions, entry, ending])


class _ModuleTranslator:
    """Collects the specialised functions that one entry point needs."""

    def __init__(self) -> None:
        self.declarations: set[str] = set()
        self.definitions: list[str] = []
        self._specialisations: dict[str, tuple[str, Any]] = {}

    def call(self, code: Builder, function: Any, arguments: list[Any]) -> Any:
        """Emit a call to a kernel function, and translate that specialisation first if it is new."""
        given = list(leaves(tuple(arguments)))
        placeholders = (
            Value(g.kind, f"%p{n}") if isinstance(g, Value) else g for n, g in enumerate(given)
        )
        parameters = rebuilt(tuple(arguments), placeholders)
        key = f"{id(function)} {parameters!r}"
        if key not in self._specialisations:
            self._specialisations[key] = self._define(function, parameters)
        name, result = self._specialisations[key]
        passed = "".join(f", {each}" for each in given if isinstance(each, Value))
        returned = code.make(
            "", f"call fastcc {_return_type(result)} @{name}(ptr %arguments{passed})"
        )
        parts = (
            code.make(part.kind, f"extractvalue {_return_type(result)} {returned.name}, {number}")
            for number, part in enumerate(leaves(result))
        )
        return rebuilt(result, parts)

    def _define(self, function: Any, parameters: tuple[Any, ...]) -> tuple[str, Any]:
        """Translate one specialisation. Return its name in the IR, and a value shaped like its result."""
        body = _FunctionTranslator(self, function, parameters)
        name = f"{function.__name__}.{len(self.definitions)}"
        taken = "".join(f", {each}" for each in leaves(parameters) if isinstance(each, Value))
        inlining = "alwaysinline" if IS_INLINED[function] else "noinline"
        self.definitions.append(
            f"define internal fastcc {_return_type(body.result)} @{name}(ptr %arguments{taken}) "
            f"{inlining} #0 {{\n{body.code.text()}\n}}"
        )
        return name, body.result


def _return_type(result: Any) -> str:
    """The LLVM structure in which a function returns the leaves of its result."""
    return f"{{{', '.join(str(part.kind) for part in leaves(result))}}}"


@cache
def _parsed(function: Any) -> ast.FunctionDef:
    tree = ast.parse(inspect.getsource(function)).body[0]
    assert isinstance(tree, ast.FunctionDef)
    return tree


class _FunctionTranslator:
    """Translates the body of one specialisation of a function, on construction."""

    def __init__(
        self, module: _ModuleTranslator, function: Any, parameters: tuple[Any, ...]
    ) -> None:
        self.module = module
        self.function = function
        self.code = Builder(module.declarations)
        self.result: Any = None  # The first value returned, which sets the return type.
        self.bound: dict[str, Any] = {}  # Constants and unchanged parameters need no stack space.
        self.slots: dict[str, Any] = {}  # The stack addresses of all other variables.
        self.loop_ends: list[str] = []  # The labels to which `break` jumps, innermost last.
        tree = _parsed(function)
        names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
        stored = [node.id for node in names if isinstance(node.ctx, ast.Store)]
        self.assigned_once = {name for name in stored if stored.count(name) == 1}
        for parameter, value in zip(tree.args.args, parameters, strict=True):
            self.assigned_once.discard(parameter.arg)
            if parameter.arg in stored:
                self.assign(ast.Name(parameter.arg), value)
            else:
                self.bound[parameter.arg] = value
        self.block(tree.body)
        if not self.result:
            self.emit_return(())

    def block(self, statements: list[ast.stmt]) -> bool:
        """Translate statements up to one that certainly returns, and say whether there was one."""
        for statement in statements:
            try:
                if self.statement(statement):
                    return True
            except Exception as error:
                error.add_note(f"in {self.function.__name__}: {ast.unparse(statement)[:80]}")
                raise
        return False

    def statement(self, node: ast.stmt) -> bool:
        """Translate one statement, and say whether it certainly returns."""
        match node:
            case ast.Expr(value):
                self.value(value)
            case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
                self.assign(target, self.value(value))
            case ast.AugAssign(target, op, value):
                self.assign(target, self.apply(op, target, value))
            case ast.Return(value):
                self.emit_return(self.value(value) if value else ())
                return True
            case ast.If(test, body, otherwise):
                if is_constant(truth := self.value(test)):
                    return self.block(body if truth else otherwise)
                self.branch(truth, lambda: self.block(body), lambda: self.block(otherwise))
            case ast.While(test, body, []):
                self.loop(lambda: self.value(test), lambda: self.block(body))
            case ast.For(ast.Name(name), ast.Call(kind, bounds), body, []):
                self.for_loop(name, self.value(kind), [self.value(bound) for bound in bounds], body)
            case ast.Break():
                self.code.leave(f"br label %{self.loop_ends[-1]}")
            case _:
                raise TypeError("this kind of statement is not supported in a compiled kernel")
        return False

    def assign(self, target: ast.expr, value: Any) -> None:
        code = self.code
        match target:
            case ast.Name("_"):
                pass
            case ast.Name(name) if name in self.assigned_once and is_constant(value):
                self.bound[name] = value
            case ast.Name(name):
                self.bound.pop(name, None)
                if name not in self.slots:
                    made = (code.slot(as_operand(part).kind) for part in leaves(value))
                    self.slots[name] = rebuilt(value, made)
                for slot, part in zip(leaves(self.slots[name]), leaves(value), strict=True):
                    code.store(code.convert(part, slot.kind), slot.name)
            case ast.Tuple(targets):
                for inner, part in zip(targets, value, strict=True):
                    self.assign(inner, part)
            case ast.Subscript(array, index):
                element = operations.element(code, self.value(array), self.value(index))
                code.store(code.convert(value, element.kind), element.name)
            case _:
                raise TypeError(
                    "a compiled kernel can assign only to a name, a tuple or an array element"
                )

    def emit_return(self, value: Any) -> None:
        if self.result is None:
            self.result = rebuilt(value, map(as_operand, leaves(value)))
        kind, packed = _return_type(self.result), "poison"
        for number, (first, part) in enumerate(
            zip(leaves(self.result), leaves(value), strict=True)
        ):
            part = self.code.convert(part, first.kind)
            packed = self.code.make(kind, f"insertvalue {kind} {packed}, {part}, {number}").name
        self.code.leave(f"ret {kind} {packed}")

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

    def for_loop(self, name: str, kind: Any, bounds: list[Any], body: list[ast.stmt]) -> None:
        """Translate a loop over `unrolled`, or over a `range` with a positive step."""
        if kind is unrolled:
            for self.bound[name] in range(*bounds):
                self.block(body)
            return
        code = self.code
        start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
        counter = code.slot(INT).name
        code.store(code.convert(start, INT), counter)

        def iteration() -> None:
            number = code.load(INT, counter)
            self.assign(ast.Name(name), number)
            code.store(self.call(operator.add, [number, step]), counter)
            self.block(body)

        self.loop(lambda: self.call(operator.lt, [code.load(INT, counter), stop]), iteration)

    def value(self, node: ast.expr) -> Any:
        """Translate an expression."""
        code = self.code
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name) if name in self.bound:
                return self.bound[name]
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
                if not isinstance(container := self.value(owner), Value):
                    return container[self.value(index)]
                element = operations.element(code, container, self.value(index))
                return code.load(element.kind, element.name)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self.apply(op, left, right)
            case ast.UnaryOp(op, operand):
                return self.apply(op, operand)
            case ast.BoolOp(op, parts):
                return self.short_circuit(isinstance(op, ast.And), parts)
            case ast.IfExp(test, yes, no):
                if is_constant(truth := self.value(test)):
                    return self.value(yes if truth else no)
                return operations.select(
                    code, code.convert(truth, BOOL), *map(self.value, (yes, no))
                )
            case ast.Call(function, arguments, []):
                return self.call(self.value(function), list(map(self.value, arguments)))
        raise TypeError("this kind of expression is not supported in a compiled kernel")

    def short_circuit(self, is_and: bool, parts: list[ast.expr]) -> Value:
        """Translate `and` or `or`. An operand is not evaluated if an earlier one decides the result."""
        slot = self.code.slot(BOOL).name

        def test(number: int) -> None:
            if number < len(parts):
                truth = self.code.convert(self.value(parts[number]), BOOL)
                self.code.store(truth, slot)
                sides = (lambda: test(number + 1), lambda: None)
                self.branch(truth, *(sides if is_and else sides[::-1]))

        test(0)
        return self.code.load(BOOL, slot)

    def apply(self, op: ast.AST, *operands: ast.expr) -> Any:
        return self.call(_OPERATORS[type(op)], list(map(self.value, operands)))

    def call(self, function: Any, arguments: list[Any]) -> Any:
        """Translate a call to a hook, a kernel function, a lane function or a built-in.

        A hook is a placeholder that each dynamical model implements. The type of the first argument
        selects the implementation.
        """
        if arguments and isinstance(arguments[0], TupleArgument):
            function = HOOK_BODIES.get((function, arguments[0].origin), function)
        if function in IS_INLINED:
            return self.module.call(self.code, function, arguments)
        if function in operations.LANE_FUNCTIONS:
            return operations.LANE_FUNCTIONS[function](self.code, *arguments)
        if is_constant(tuple(arguments)):
            return function(*arguments)
        return operations.BUILT_INS[function](self.code, *arguments)
