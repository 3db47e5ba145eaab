"""Study files: a study's settings, and any sweep, as TOML."""

import hashlib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import tomli_w

from perilune.errors import InputError
from perilune.runs.settings import Settings
from perilune.storage import PathLike, read_text

VERSION = 1


def read_study(
    path: PathLike, study: str, kind: type[Settings]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings and the sweep. File names count from the study file's own folder."""
    try:
        content = _underscored(tomllib.loads(read_text(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}; write lines like trials = 100"
        ) from None
    version, meant_for = content.pop("format_version", VERSION), content.pop("study", study)
    if version != VERSION:
        raise InputError(
            f"{path} has format version {version}, and this Perilune reads version {VERSION}; "
            "upgrade Perilune"
        )
    if meant_for != study:
        raise InputError(f"{path} is a study file for 'perilune {meant_for}'; run that command")
    sweep = content.pop("sweep", {})
    if not isinstance(sweep, dict):
        raise InputError(f"{path}: the sweep is a table; write [sweep] and under it KEY = [A, B]")
    for key in file_keys(kind):
        if isinstance(content.get(key), str):
            content[key] = Path(path).parent / Path(content[key]).expanduser()
    return content, _underscored(sweep)


def study_text(study: str, settings: Settings, sweep: Mapping[str, list[Any]]) -> str:
    """The resolved study. Input files are fingerprinted, so that a changed one makes a new run."""
    values = {key: value for key, value in settings.stated().items() if key not in sweep}
    content = {"format_version": VERSION, "study": study, **values}
    notes = [
        f"# {key}: sha256 {_fingerprint(Path(values[key]))}\n"
        for key in file_keys(type(settings))
        if key in values and Path(values[key]).is_file()
    ]
    return "".join(notes) + tomli_w.dumps(content | ({"sweep": dict(sweep)} if sweep else {}))


def file_keys(kind: type[Settings]) -> list[str]:
    """The settings that name files."""

    def is_path(annotation: Any) -> bool:
        return annotation is Path or any(map(is_path, get_args(annotation)))

    return [f.alias or name for name, f in kind.model_fields.items() if is_path(f.annotation)]


def _fingerprint(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _underscored(content: dict[str, Any]) -> dict[str, Any]:
    return {key.replace("-", "_"): value for key, value in content.items()}
