"""The `study` decorator, for the public functions that take settings and return a `Result`."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec

from perilune.environment.label_memory import remembering
from perilune.errors import InputError
from perilune.notices import collecting
from perilune.runs.result import Result
from perilune.runs.settings import Settings

_Arguments = ParamSpec("_Arguments")


def study(
    kind: type[Settings],
) -> Callable[[Callable[_Arguments, Result]], Callable[_Arguments, Result]]:
    """The decorator of a public study function, whose settings are of the class `kind`.

    It checks the arguments, adds to the result the warnings that arose during the study, and keeps
    with the result, for `save_run`, any `baseline` (reference trajectory) or station-keeping `controller`
    that was passed as an object.
    """

    def decorate(function: Callable[_Arguments, Result]) -> Callable[_Arguments, Result]:
        @wraps(function)
        def run(*args: _Arguments.args, **named: _Arguments.kwargs) -> Result:
            settings = args[0] if args else named.get("settings")
            if settings is not None and not (
                isinstance(settings, kind) and settings.names() == kind.names()
            ):
                raise InputError(
                    f"{function.__name__} takes perilune.{kind.__name__}(...), not {type(settings).__name__}"
                )
            objects: dict[str, Any] = {
                key: named[key] for key in ("baseline", "controller") if named.get(key) is not None
            }
            if "controller" in objects and not all(
                hasattr(objects["controller"], name) for name in ("plan", "lookahead")
            ):
                raise InputError(
                    "controller= takes an object that has a `plan` method and a `lookahead` "
                    "attribute; to use a built-in controller, name it in the settings"
                )
            with collecting() as notices, remembering() as instants:
                result = function(*args, **named)
            warnings = (*result.warnings, *notices)
            return replace(result, warnings=warnings, _objects=objects, _instants=instants)

        return run

    return decorate
