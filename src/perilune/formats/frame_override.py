"""Reading a CCSDS message in another frame than the one that it states."""

from collections.abc import Iterator

from perilune.formats.ccsds import Entry
from perilune.formats.file_frames import known_frame, name_of
from perilune.formats.source import note_override
from perilune.storage import PathLike

_OF_STATES = ("REF_FRAME", "TRAJ_REF_FRAME")
_OF_THE_REST = ("COV_REF_FRAME", "MAN_REF_FRAME")
_EPOCHS = ("REF_FRAME_EPOCH", "TRAJ_FRAME_EPOCH")
_EPOCHS_OF_THE_REST = ("COV_FRAME_EPOCH", "MAN_FRAME_EPOCH")
_OCM_DEFAULT = "ICRF3"


def with_frame(path: PathLike, stream: Iterator[Entry], frame: str) -> Iterator[Entry]:
    """The entries, as if they named `frame` wherever they name that of the states."""
    replaced, is_stated, follows = set[str](), False, False
    for entry in stream:
        follows &= not entry.key.endswith("_START")
        if entry.key == "TRAJ_START":
            is_stated = False
        elif entry.key == "TRAJ_STOP" and not is_stated:
            replaced.add(_OCM_DEFAULT)
            yield _renamed(path, Entry(entry.line, "TRAJ_REF_FRAME", _OCM_DEFAULT), frame)
        if entry.key in _OF_STATES:
            replaced.add(entry.value.upper())
            is_stated = True
            yield _renamed(path, entry, frame)
        elif entry.key in _OF_THE_REST and entry.value.upper() in replaced:
            follows = True
            yield entry._replace(value=name_of(frame))
        elif entry.key in _EPOCHS or (follows and entry.key in _EPOCHS_OF_THE_REST):
            note_override(path, f"{entry.key} = {entry.value}", frame)
        else:
            yield entry


def _renamed(path: PathLike, entry: Entry, frame: str) -> Entry:
    if entry.value and known_frame(entry.value.upper()) != frame:
        note_override(path, f"the frame {entry.value}", frame)
    return entry._replace(value=name_of(frame))
