"""File access: text in any common encoding or compression, atomic writes, locks and the cache."""

import codecs
import importlib
import io
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, TextIO

import platformdirs

from perilune.errors import InputError

PathLike = str | os.PathLike[str]

_LARGEST_TEXT_BYTES = 250_000_000  # bounds the memory that a wrong or hostile file can take
# The first bytes of each kind of compressed file, and the module that reads it. The older .lzma
# format has no signature, but begins with the encoder's default properties.
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma", b"\x5d\x00\x00": "lzma"}
_ZIP = b"PK\x03\x04"
_WINDOWS_FALLBACK = "perilune-windows-1252"
_BYTE_ORDER_MARKS = (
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
    """The files directly in a folder, in order of name, without the hidden ones."""
    return sorted(path for path in folder.glob("[!.]*") if path.is_file())


def is_compressed(path: PathLike) -> bool:
    return read_head(path, 6).startswith((*_COMPRESSIONS, _ZIP))


def open_decompressed(path: PathLike) -> IO[bytes]:
    """Open a file for its bytes, decompressing it if it is a gzip, bzip2, xz, lzma or zip file."""
    if not is_compressed(path):
        return open(path, "rb")
    return io.BytesIO(_decompressed(path, _LARGEST_TEXT_BYTES + 1))


def decompressed_head(path: PathLike, size: int) -> bytes:
    return _decompressed(path, size) if is_compressed(path) else read_head(path, size)


def _decompressed(path: PathLike, most: int) -> bytes:
    """The first `most` bytes of a compressed file's content."""
    import lzma
    import zipfile
    import zlib

    head = read_head(path, 6)
    try:
        with ExitStack() as stack:
            if head.startswith(_ZIP):
                archive = stack.enter_context(zipfile.ZipFile(path))
                file = archive.open(_only_member(path, archive.namelist()))
            else:
                module = next(name for mark, name in _COMPRESSIONS.items() if head.startswith(mark))
                file = importlib.import_module(module).open(path)
            content: bytes = stack.enter_context(file).read(most)
    except (
        OSError,
        EOFError,
        RuntimeError,
        lzma.LZMAError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"{path} cannot be decompressed ({error}); download or copy it again"
        ) from None
    if len(content) > _LARGEST_TEXT_BYTES:
        raise InputError(
            f"{path} decompresses to over {_LARGEST_TEXT_BYTES / 1e6:.0f} MB; "
            "decompress it yourself, or shorten it"
        )
    return content


def _only_member(path: PathLike, names: list[str]) -> str:
    """The name of the one file in a zip archive, not counting folders and hidden files."""
    if "[Content_Types].xml" in names:
        raise InputError(f"{path} is an Excel or Office file; save its table as CSV")
    files = [name for name in names if name.rpartition("/")[2][:1] not in ("", ".")]
    if len(files) != 1:
        raise InputError(f"the archive {path} holds {len(files)} files; extract them, and name one")
    return files[0]


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Decodes the rest of a line that has turned out not to be UTF-8."""
    assert isinstance(error, UnicodeDecodeError)
    end = error.object.find(b"\n", error.start) + 1 or len(error.object)
    return error.object[error.start : end].decode("cp1252", "replace"), end


codecs.register_error(_WINDOWS_FALLBACK, _as_windows_1252)


def open_text(path: PathLike) -> TextIO:
    """Open UTF-8, UTF-16, UTF-32 or Windows-1252 text with any line ending, compressed or not."""
    head = decompressed_head(path, 4)
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), "utf-8-sig"
    )
    if encoding == "utf-8-sig" and len(head) == 4 and head.count(0) == 2:
        # This is UTF-16 without a byte order mark, in which half the bytes of ASCII text are zero.
        encoding = "utf-16-le" if head[1] == 0 else "utf-16-be"
    errors = _WINDOWS_FALLBACK if encoding == "utf-8-sig" else "replace"
    return io.TextIOWrapper(open_decompressed(path), encoding=encoding, errors=errors)


def read_text(path: PathLike, most_bytes: int = _LARGEST_TEXT_BYTES) -> str:
    with open_text(path) as file:
        if (size := file.buffer.seek(0, os.SEEK_END)) > most_bytes:
            raise InputError(
                f"{path} is {size / 1e6:.0f} MB, and the limit for such a file is "
                f"{most_bytes / 1e6:.0f} MB; "
                "check the name, or shorten it (a long trajectory fits in an SPK)"
            )
        file.seek(0)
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


def write_if_changed(path: Path, content: bytes) -> None:
    """Write the content to a file of the cache, unless the file already holds exactly that."""
    with suppress(OSError):
        if path.read_bytes() == content:
            return
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def copy_file(source: PathLike, target: PathLike) -> None:
    with atomic_path(target) as partial:
        shutil.copyfile(source, partial)


def require_writable(folder: Path, advice: str) -> None:
    """Raise `InputError` if a folder cannot be written, so that a run fails before its work.

    The test creates the folder and a file in it, and removes whatever it created.
    """
    made: list[Path] = []
    try:
        for path in (*reversed(folder.absolute().parents), folder.absolute()):
            if not path.is_dir():
                path.mkdir(exist_ok=True)
                made.append(path)
        with atomic_path(probe := folder / f".{uuid.uuid4().hex[:12]}.partial") as partial:
            partial.write_bytes(b"0")
        probe.unlink(missing_ok=True)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot write to {folder} ({reason}); {advice}") from None
    finally:
        for path in reversed(made):
            with suppress(OSError):
                path.rmdir()


@contextmanager
def locked(path: Path, wait_s: float) -> Iterator[None]:
    """Hold a file lock, or raise `TimeoutError`. A file system without locks is used unlocked."""
    from filelock import FileLock

    with ExitStack() as stack:
        if _has_locks(path.parent):
            stack.enter_context(FileLock(path, timeout=wait_s))
        yield


def _has_locks(folder: Path) -> bool:
    """Whether the file system can lock a new file, which no other process can be holding."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def cache_folder(*parts: str) -> Path | None:
    """A subfolder of the user's cache, created if necessary, or None if it cannot be written.

    The environment variable `PERILUNE_CACHE` overrides the location of the cache.
    """
    root = os.environ.get("PERILUNE_CACHE") or platformdirs.user_cache_dir("perilune", False)
    folder = Path(os.path.expanduser(root), *parts)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
