"""Reads and writes study files, which hold a command's settings as TOML.

An optional table `[sweep]` lists several values for some settings, and the study runs for each
combination of them.
"""

import hashlib
import re
import tomllib
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import numpy as np
import tomli_w

from perilune.errors import InputError
from perilune.runs.claim import STUDY_FILE
from perilune.runs.settings import Settings, setting_key
from perilune.runs.sweep import at_first_point, sweep_values
from perilune.storage import PathLike, files_in, read_head, read_text

VERSION = 1
_LARGEST_BYTES = 1_000_000  # a larger file is surely not a study file
_BACKSLASH = r"put a path with backslashes in single quotes, like baseline = 'C:\runs\b.json'"
# Patterns of common mistakes in a line of TOML, and the advice for each. The first match is taken.
_MISTAKES = {
    "[“”‘’„]": "use straight quotes",
    "\u00a0": "replace the no-break space with a plain one",
    r'"[^"]*\\': _BACKSLASH,
    r"=\s*-?\d+,\d": "write a decimal point, or a list like [1, 15]",
    r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\b": "write true or false",
    r"=\s*-?(\d+\.(?!\d)|\.\d)": "put a digit on each side of the decimal point",
    r"=\s*[\d.]+\s*[a-zµ°%]": "leave the unit out; --help says which it is",
    r"=\s*([A-Za-z./~]|\d+[-:]\d)": 'put text and epochs in quotes, like resonance = "9:2"',
}


def read_study(
    path: PathLike, study: str, kind: type[Settings]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values of the settings and of the sweep, each by key, which the caller still has to validate.

    The file must be for the command `study`, whose settings class is `kind`. A relative path in the file
    is taken from the file's own folder.
    """
    text = read_text(path, _LARGEST_BYTES).rstrip("\x1a")
    try:
        content = _underscored(tomllib.loads(text), path)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}; {_advice(text, error)}") from None
    if not content:
        raise InputError(
            f"{path} holds no settings; restore it, or leave --study out for the defaults"
        )
    version, meant_for = content.pop("format_version", VERSION), content.pop("study", study)
    if not isinstance(version, int):
        raise InputError(f"{path} has {version!r} as its format_version; write {VERSION}, unquoted")
    if version != VERSION:
        raise InputError(
            f"{path} has format version {version}, and this Perilune reads version {VERSION}; "
            "upgrade Perilune"
        )
    if str(meant_for).lower() != study:
        raise InputError(
            f"{path} is a study file for 'perilune {meant_for}', not {study!r}; run that command, "
            "or correct the file's line 'study = ...'"
        )
    sweep = content.pop("sweep", {})
    if not isinstance(sweep, dict):
        raise InputError(
            f"{path}: sweep must be a TOML table; write [sweep] and under it KEY = [A, B]"
        )
    sweep = _underscored(sweep, path)

    def located(key: str, name: Any) -> Any:
        if not isinstance(name, str):
            return [located(key, each) for each in name] if isinstance(name, list) else name
        if re.search("[\x00-\x1f]", name):
            raise InputError(
                rf"{path}: {key} has a backslash that TOML reads as an escape, such as \t or \n; {_BACKSLASH}"
            )
        return Path(path).parent / Path(name).expanduser()

    for key in file_keys(kind):
        if key in content:
            content[key] = located(key, content[key])
        if key in sweep:
            sweep[key] = [str(located(key, name)) for name in sweep_values(key, sweep[key])]
    return content, sweep


def study_text(
    study: str,
    settings: Settings,
    sweep: Mapping[str, list[Any]],
    more: Mapping[str, Any] | None = None,
) -> str:
    """The study file of a run, with every setting's value.

    Comments hold the hash of each input file, so that a run with a changed input counts as different.
    The entries of `more` are added to the settings, or replace them.
    """
    kind = type(settings)
    if sweep:
        settings = at_first_point(
            kind, settings.model_dump(by_alias=True, exclude_unset=True), sweep
        )
    values = {key: value for key, value in settings.stated().items() if key not in sweep}
    notes = [
        f"# {key}: sha256 {fingerprint(path)}\n"
        for key in file_keys(kind)
        for path in map(Path, sweep.get(key) or np.atleast_1d(values.get(key, [])))
        if path.is_file() or path.is_dir()
    ]
    content = {"format_version": VERSION, "study": study, **values, **(more or {})}
    return "".join(notes) + tomli_w.dumps(content | ({"sweep": dict(sweep)} if sweep else {}))


def file_keys(kind: type[Settings]) -> list[str]:
    """The settings that name files."""

    def is_path(annotation: Any) -> bool:
        return annotation is Path or any(map(is_path, get_args(annotation)))

    return [f.alias or name for name, f in kind.model_fields.items() if is_path(f.annotation)]


def fingerprint(path: Path) -> str:
    """The SHA-256 of a file, of a run folder's settings and tables, or of another folder's files."""
    if path.is_dir():
        parts = [*path.glob(STUDY_FILE), *sorted(path.glob("*.parquet"))] or files_in(path)
        return hashlib.sha256("".join(map(fingerprint, parts)).encode()).hexdigest()
    read_head(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _underscored(content: dict[str, Any], path: PathLike) -> dict[str, Any]:
    """A TOML table with each key spelled as a setting, so that `nav-km` becomes `nav_km`."""
    keys = [setting_key(key) for key in content]
    if twice := [key for key, count in Counter(keys).items() if count > 1]:
        raise InputError(f"{path} gives {twice[0]} twice; keep one")
    return dict(zip(keys, content.values(), strict=True))


def _advice(text: str, error: Exception) -> str:
    """How to correct the line that a TOML error names, or the last line if it names none."""
    line_number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(line_number[1]) - 1 if line_number else -1][:200]
    found = (advice for mistake, advice in _MISTAKES.items() if re.search(mistake, line))
    return next(found, "write lines like trials = 100, each key once")
