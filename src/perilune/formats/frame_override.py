"""Applies `--input-frame` to a CCSDS message, by replacing the frame that the message states."""

from collections.abc import Iterator

from perilune.formats.ccsds import Entry
from perilune.formats.file_frames import known_frame, name_of
from perilune.formats.source import note_override
from perilune.storage import PathLike

_STATE_FRAME_KEYS = ("REF_FRAME", "TRAJ_REF_FRAME")
_OTHER_FRAME_KEYS = ("COV_REF_FRAME", "MAN_REF_FRAME")
_STATE_FRAME_EPOCH_KEYS = ("REF_FRAME_EPOCH", "TRAJ_FRAME_EPOCH")
_OTHER_FRAME_EPOCH_KEYS = ("COV_FRAME_EPOCH", "MAN_FRAME_EPOCH")
_OCM_DEFAULT_FRAME = "ICRF3"


def with_frame(path: PathLike, stream: Iterator[Entry], frame: str) -> Iterator[Entry]:
    """The message's entries, with `frame` in place of the frame of its states.

    A covariance or a maneuver in the same frame as the states is changed too. The epoch of a
    replaced frame is dropped, with a warning.
    """
    replaced = set[str]()  # the names that the message gave to the frame of its states
    is_stated = False  # whether the current trajectory block of an OCM has named its frame
    block_is_overridden = (
        False  # whether the current covariance or maneuver block had its frame replaced
    )
    for entry in stream:
        block_is_overridden &= not entry.key.endswith("_START")
        if entry.key == "TRAJ_START":
            is_stated = False
        elif entry.key == "TRAJ_STOP" and not is_stated:
            replaced.add(_OCM_DEFAULT_FRAME)
            yield _renamed(path, Entry(entry.line, "TRAJ_REF_FRAME", _OCM_DEFAULT_FRAME), frame)
        if entry.key in _STATE_FRAME_KEYS:
            replaced.add(entry.value.upper())
            is_stated = True
            yield _renamed(path, entry, frame)
        elif entry.key in _OTHER_FRAME_KEYS and entry.value.upper() in replaced:
            block_is_overridden = True
            yield entry._replace(value=name_of(frame))
        elif entry.key in _STATE_FRAME_EPOCH_KEYS or (
            block_is_overridden and entry.key in _OTHER_FRAME_EPOCH_KEYS
        ):
            note_override(path, f"{entry.key} = {entry.value}", frame)
        else:
            yield entry


def _renamed(path: PathLike, entry: Entry, frame: str) -> Entry:
    if entry.value and known_frame(entry.value.upper()) != frame:
        note_override(path, f"the frame {entry.value}", frame)
    return entry._replace(value=name_of(frame))
