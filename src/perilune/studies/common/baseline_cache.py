"""The default baselines, kept flown: opening one maps it from the disk, and propagates nothing."""

import json
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np

from perilune.arrays import read_only
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.formats.baseline_file import orbit_of
from perilune.orbits.baseline import Baseline
from perilune.propagation.dense import DenseArc
from perilune.propagation.trajectory import Passages, Trajectory
from perilune.storage import atomic_path

# A file holds a CRC-32 of all that follows it, a header in JSON, and the numbers.
_CHECKSUM_BYTES, _NUMBERS_AT = 4, 1024
_BLOCK_BYTES = 2**18


def keep(baseline: Baseline, path: Path) -> None:
    (arc,), patches, perilunes = baseline.trajectory.segments, baseline.patches, baseline.perilunes
    assert isinstance(arc, DenseArc) and patches is not None
    parts = [
        arc.knots,
        arc.origins,
        arc.offsets,
        arc.lengths,
        arc.terms,
        patches.tdb_s,
        patches.states,
    ]
    parts += [perilunes.tdb_s, perilunes.states, baseline.rotating_perilunes]
    head = [
        baseline.name,
        baseline.max_gap_m,
        baseline.max_gap_mm_s,
        baseline._parent and [baseline._parent.state.tolist(), baseline._parent.period],
        [part.shape for part in parts],
    ]
    with atomic_path(path) as partial, open(partial, "w+b") as file:
        file.write((bytes(_CHECKSUM_BYTES) + json.dumps(head).encode()).ljust(_NUMBERS_AT))
        for part in parts:
            np.ascontiguousarray(part, dtype=float).tofile(file)
        checksum = _checksum(file)
        file.seek(0)
        file.write(checksum)


def _checksum(file: BinaryIO) -> bytes:
    """The file is read in blocks, so that a run keeps in memory only the revolutions that it uses."""
    file.seek(_CHECKSUM_BYTES)
    checksum = 0
    while block := file.read(_BLOCK_BYTES):
        checksum = zlib.crc32(block, checksum)
    return checksum.to_bytes(_CHECKSUM_BYTES, "little")


def kept(path: Path, model: EphemerisModel) -> Baseline | None:
    """None if the file is damaged."""
    try:
        with open(path, "rb") as file:
            head = file.read(_NUMBERS_AT)
            if head[:_CHECKSUM_BYTES] != _checksum(file):
                return None
            numbers = np.asarray(np.memmap(file, float, "r", _NUMBERS_AT))
        name, gap_m, gap_mm_s, parent, shapes = json.loads(head[_CHECKSUM_BYTES:])
        flat = np.split(numbers, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        *arc, times, states, a, b, rotating = map(np.reshape, flat, shapes)
    except (OSError, ValueError, TypeError):
        return None
    trajectory = Trajectory((DenseArc(*arc),), model.ephemeris)
    patches = Passages(times.copy(), states.copy())
    baseline = Baseline(
        trajectory, model, name, patches, gap_m, gap_mm_s, _parent=parent and orbit_of(*parent)
    )
    vars(baseline).update(
        is_nrho=not parent,
        perilunes=Passages(a.copy(), b.copy()),
        rotating_perilunes=read_only(rotating.copy()),
    )
    return baseline
