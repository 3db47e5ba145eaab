"""The base class of every study's settings, and the types of value that they share.

Each study's settings are one Pydantic model. It defines the command's flags, their help, and the keys of
its *study file*, which is a TOML file of settings.
"""

import difflib
import re
from collections.abc import Iterable, Iterator
from inspect import Parameter, Signature, cleandoc
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from perilune.errors import InputError


def _epoch_text(value: Any) -> Any:
    """An `Epoch`, or a date as TOML reads one, becomes text."""
    if hasattr(value, "tdb_s"):
        return value.iso("TDB", 6)
    return value.isoformat() if hasattr(value, "isoformat") else value


def listed(value: Any) -> Any:
    """One number, or several with commas between them, becomes a list."""
    if isinstance(value, str):
        return value.split(",")
    return [value] if isinstance(value, int | float) else value


def _spans(value: Any) -> Any:
    """As `listed`, but a range such as "3-5" stands for 3, 4 and 5."""
    if not isinstance(value, str):
        return listed(value)
    items: list[int | str] = []
    for word in value.split(","):
        span = re.fullmatch(r"\s*(\d{1,5})-(\d{1,5})\s*", word)
        numbers = range(int(span[1]), int(span[2]) + 1) if span else ()
        items += numbers or [word]  # pydantic converts a single number, and refuses "5-3"
    return items


def _one_or_several(value: Any) -> Any:
    if isinstance(value, list | tuple) and not value:
        raise ValueError("a list of files is empty; name at least one")
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


def _readable_epoch(text: str) -> str:
    from perilune.environment.epoch import Epoch

    Epoch.parse(text)
    return text


IS_EPOCH = "EPOCH"  # marks the settings that the help shows as taking an epoch
EpochText = Annotated[str, BeforeValidator(_epoch_text), AfterValidator(_readable_epoch), IS_EPOCH]
Numbers = Annotated[
    tuple[PositiveFloat, ...], BeforeValidator(listed), Field(min_length=1, max_length=1000)
]
Angles = Annotated[tuple[float, ...], BeforeValidator(listed), Field(min_length=1, max_length=1000)]
Revolutions = Annotated[tuple[PositiveInt, ...], BeforeValidator(_spans)]
Seed = Annotated[
    int,
    Field(
        ge=0,
        lt=2**63,
        description="Seed of the random numbers. The same seed gives the same result.",
    ),
]
File = Annotated[Path, AfterValidator(lambda path: path.expanduser().absolute())]

Files = Annotated[File | tuple[File, ...], BeforeValidator(_one_or_several), "FILES"]

# In any unit, a nonzero setting outside these bounds is a mistake, and its square may overflow.
_SMALLEST = 1e-30
_LARGEST = 1e15
# How an error names a missing positional argument, which has no flag.
_ARGUMENTS = {"file": "the file", "to": "the file to write"}

MAIN_HEADING = "Options"
PAPER_HEADING = "Reproducing the paper"

Idle = tuple[Iterable[str], str]  # settings that have no effect, and the reason
Folder = Annotated[File, "DIR"]
_Part = TypeVar("_Part", bound="Settings")


class Settings(BaseModel):
    """The base of all settings, which are immutable. A wrong key or value raises `InputError`."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True, defer_build=True
    )

    @classmethod
    def __pydantic_init_subclass__(cls, **named: Any) -> None:
        """Give each subclass the docstring and the signature that `help()` should show.

        Pydantic builds a class only when it is first used, and shows its base's fields until then.
        """
        fields = cls.model_fields.items()
        introduction = cleandoc(cls.__doc__ or "Settings, named as the command's flags.")
        entries = [f"{name}\n    {field.description}" for name, field in fields]
        cls.__doc__ = "\n".join([introduction, "", "Parameters", "----------", *entries])
        cls.__signature__ = Signature(
            [
                Parameter(
                    name,
                    Parameter.KEYWORD_ONLY,
                    default=Parameter.empty if f.is_required() else f.default,
                )
                for name, f in fields
            ]
        )

    def __init__(self, /, **values: Any) -> None:
        for name, field in type(self).model_fields.items():
            if isinstance(values.get(name), bool) and bool not in (
                field.annotation,
                *get_args(field.annotation),
            ):
                raise InputError(f"{name} cannot be {values[name]}: it is not a yes-or-no setting")
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(_explain(type(self), error.errors()[0])) from None

    @field_validator("*")
    @classmethod
    def _is_physical(cls, value: Any, info: ValidationInfo) -> Any:
        """Refuse a number that is too large or too small for any physical quantity."""
        for number in value if isinstance(value, tuple) else [value]:
            if isinstance(number, float) and number and not _SMALLEST <= abs(number) <= _LARGEST:
                raise ValueError(
                    f"{info.field_name} cannot be {number:g}, which is far outside any physical "
                    "range; check the number and its unit in --help"
                )
        return value

    @classmethod
    def names(cls) -> list[str]:
        """The settings' names in study files; flags are the same with dashes."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def _declared_by(cls, name: str) -> type["Settings"]:
        """The base class that first declared a setting."""
        return next(
            base for base in reversed(cls.__mro__) if name in getattr(base, "model_fields", ())
        )

    @classmethod
    def _heading_of(cls, name: str) -> str:
        """The heading under which the help lists a setting.

        A class may give a `_heading` to the settings that it declares, and may name as `_paper_only`
        those settings whose only use is to reproduce a paper.
        """
        if any(name in vars(base).get("_paper_only", ()) for base in cls.__mro__):
            return PAPER_HEADING
        return str(vars(cls._declared_by(name)).get("_heading", MAIN_HEADING))

    def stated(self) -> dict[str, Any]:
        """The settings that have a value, as a study file holds them."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)

    def changed(self, **values: Any) -> Self:
        """A copy of these settings with some of them replaced.

        Parameters
        ----------
        **values
            The new value of each setting to replace.

        Returns
        -------
        Settings
            The copy, of the same class. An invalid value raises `InputError`, as in the constructor.
        """
        return type(self)(**(self.model_dump(by_alias=True, exclude_unset=True) | values))

    def _checked(self, key: str, value: Any) -> Any:
        """Validate one value for the setting `key`, and return it as a study file would hold it."""
        if key not in self.names():
            raise InputError(unknown_key(key, self.names()))
        return self.changed(**{key: value}).stated()[key]

    def idle(self) -> Iterator[Idle]:
        """The settings that have no effect, given the others, and why. Subclasses extend this."""
        return iter(())

    def idle_warnings(self) -> list[str]:
        """A warning for each setting that was changed from its default and has no effect.

        Such settings are not refused, so that one study file can serve or sweep several models.
        """
        reasons = {name: why for names, why in self.idle() for name in self._altered(names)}
        return [f"{name} has no effect, since {why}." for name, why in reasons.items()]

    def _altered(self, names: Iterable[str]) -> list[str]:
        return [n for n in names if getattr(self, n) != type(self).model_fields[n].default]

    def refuse_changes(self, names: Iterable[str], reason: str) -> None:
        """Within a validator, refuse any of these settings that differs from its default."""
        for name in self._altered(names):
            key = type(self).model_fields[name].alias or name
            raise ValueError(f"{key} would have no effect, since {reason}; leave it out")

    def part(self, kind: type[_Part]) -> _Part:
        """Only the settings of one of the classes that this one is made of."""
        return kind(**{name: getattr(self, name) for name in kind.model_fields})


def setting_key(name: str) -> str:
    """The setting that a user means by `--nav-km`, `nav-km` or `nav_km`."""
    return name.lstrip("-").replace("-", "_")


def unknown_key(key: str, known: list[str]) -> str:
    """The error message for an unknown setting, which suggests the nearest known one."""
    nearest = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.5)
    advice = f"did you mean {nearest[0]!r}?" if nearest else f"use one of {', '.join(known)}"
    return f"unknown setting {key!r}; {advice}"


def _explain(kind: type[Settings], error: Any) -> str:
    """One of Pydantic's errors, as a line that names the setting and the fix."""
    if error["type"] == "value_error":
        return str(error["ctx"]["error"])
    key = str(error["loc"][0])
    if error["type"] == "extra_forbidden":
        return unknown_key(key, kind.names())
    if error["type"] == "missing" and len(error["loc"]) == 1:
        return f"{_ARGUMENTS.get(key, '--' + key)} is required; see --help"
    if error["type"] == "missing":
        return f"{key} has too few values; see --help for how many it takes"
    if error["type"] == "too_short" and not error["input"]:
        return f"{key} is empty; give at least one value"
    rule = error["msg"].replace("Input should", "it must").replace("Tuple should", "it must")
    given = repr(error["input"])
    return f"{key} cannot be {given if len(given) <= 80 else given[:76] + ' ...'}: {rule}"
