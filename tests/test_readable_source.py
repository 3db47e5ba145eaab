"""One class name means one thing, and the public API is documented as a reference needs."""

import ast
import inspect
from collections import defaultdict
from pathlib import Path

import pytest
from docstring_parser import DocstringStyle, parse
from release.surface import INTERNAL, surface

import perilune
from perilune.runs.settings import Settings

SOURCE = Path(perilune.__file__).parent


def test_no_class_name_is_defined_twice():
    modules = defaultdict(list)
    for file in SOURCE.rglob("*.py"):
        for node in ast.parse(file.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef):
                modules[node.name.lstrip("_")].append(str(file.relative_to(SOURCE)))
    repeated = [f"{name}: {', '.join(files)}" for name, files in modules.items() if len(files) > 1]
    assert not repeated, "\n".join(repeated)


def public_objects():
    """Each exported function and class, and each released method and property, by its name."""
    released = {line.partition("(")[0] for line in surface()}
    for name in perilune.__all__:
        exported = getattr(perilune, name)
        if not callable(exported) or (inspect.isclass(exported) and issubclass(exported, Settings)):
            continue  # a settings class is documented by the help of its flags
        yield name, exported
        for member_name, member in (
            inspect.getmembers(exported) if inspect.isclass(exported) else ()
        ):
            is_code = inspect.isroutine(member) or isinstance(member, property)
            if is_code and f"{name}.{member_name}" in released and member_name[0] != "_":
                yield f"{name}.{member_name}", member


def arguments_of(function):
    try:
        names = inspect.signature(function).parameters
    except (TypeError, ValueError):  # a property or an exception
        return set()
    return {name for name in names if name[0] != "_"} - INTERNAL - {"self", "args", "kwargs"}


PUBLIC = dict(public_objects())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_arguments_and_result(name):
    public = PUBLIC[name]
    docstring = parse(inspect.getdoc(public) or "", DocstringStyle.NUMPYDOC)
    assert docstring.short_description, f"{name} has no docstring"
    described = {
        word.strip(" *")
        for entry in docstring.params
        if entry.description
        for word in entry.arg_name.split(",")
    }
    is_enum = inspect.isclass(public) and hasattr(public, "__members__")
    missing = set() if is_enum else arguments_of(public) - described
    assert not missing, f"{name} does not describe {sorted(missing)}"
    if inspect.isroutine(public) and arguments_of(public):
        returns_nothing = inspect.signature(public).return_annotation in (None, "None")
        assert returns_nothing or docstring.returns, f"{name} does not describe its result"
