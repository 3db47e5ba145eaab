"""Reading text as people save it, writing atomically, and the cache folder."""

import codecs
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

import platformdirs

from perilune.errors import InputError

PathLike = str | os.PathLike[str]

_LARGEST_TEXT_BYTES = 250_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_head(path: PathLike, size: int = 1024) -> bytes:
    """The first bytes of a file, or an `InputError` that says why it cannot be read."""
    try:
        with open(path, "rb") as file:
            return file.read(size)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error


def files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*") if path.is_file())


def open_text(path: PathLike) -> TextIO:
    """Open UTF-8, UTF-16 or UTF-32 text with any line ending.

    Bytes of a legacy code page become U+FFFD: harmless in a comment, and refused in a number.
    """
    head = read_head(path, 4)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and len(head) == 4 and head.count(0) == 2:
        encoding = "utf-16-le" if head[1] == 0 else "utf-16-be"
    return open(path, encoding=encoding, errors="replace")


def read_text(path: PathLike, most_bytes: int = _LARGEST_TEXT_BYTES) -> str:
    with open_text(path) as file:
        if (size := os.fstat(file.fileno()).st_size) > most_bytes:
            raise InputError(
                f"{path} is {size / 1e6:.0f} MB, and such a file may be {most_bytes / 1e6:.0f} MB; "
                "check the name, or shorten it (a long trajectory fits in an SPK)"
            )
        return file.read()


def parse_number(text: str) -> float:
    """A finite number, with an E or a Fortran D exponent. Raises `ValueError` otherwise."""
    value = float(text.replace("D", "E").replace("d", "e").replace("\u2212", "-"))
    if value - value != 0.0 or "_" in text:
        raise ValueError(text)
    return value


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block succeeds."""
    target = Path(path)
    partial = target.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield partial
        os.replace(partial, target)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


def copy_file(source: PathLike, target: PathLike) -> None:
    with atomic_path(target) as partial:
        shutil.copyfile(source, partial)


def cache_folder(*parts: str) -> Path | None:
    """A writable folder in the user's cache (`PERILUNE_CACHE` overrides), or None."""
    root = os.environ.get("PERILUNE_CACHE") or platformdirs.user_cache_dir("perilune", False)
    folder = Path(root, *parts)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
