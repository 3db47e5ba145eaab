"""What every public study function does around its own work."""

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
    """Check the arguments, and note in the result those that a study file cannot hold."""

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
                    "a controller is an object with plan and lookahead; name a built-in one in the settings"
                )
            with collecting() as notices, remembering() as instants:
                result = function(*args, **named)
            warnings = (*result.warnings, *notices)
            return replace(result, warnings=warnings, _objects=objects, _instants=instants)

        return run

    return decorate
