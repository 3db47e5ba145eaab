"""The cache files of the baselines (reference trajectories) that Perilune builds for its studies.

A file holds the integrator's dense output, so loading a baseline maps it into memory and needs no
propagation. The file begins with a CRC-32 of all that follows, then has a header in JSON, and then
the arrays as 64-bit floats.
"""

import json
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np

from perilune.arrays import read_only
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.formats.baseline_file import stored_cr3bp_orbit
from perilune.orbits.baseline import Baseline
from perilune.propagation.dense import DenseArc
from perilune.propagation.trajectory import Passages, Trajectory
from perilune.storage import atomic_path

_CHECKSUM_BYTES = 4
_ARRAYS_OFFSET_BYTES = 1024  # the header is padded to this length, which aligns the arrays
_BLOCK_BYTES = 2**18  # read at a time for the checksum, which bounds the memory that it needs


def save(baseline: Baseline, path: Path) -> None:
    """Write a baseline that Perilune has built, which has one segment and its patch points."""
    (arc,) = baseline.trajectory.segments
    patches, perilunes = baseline.patches, baseline.perilunes
    assert isinstance(arc, DenseArc) and patches is not None
    parts = [
        arc.knots,
        arc.origins,
        arc.offsets,
        arc.lengths,
        arc.terms,
        patches.tdb_s,
        patches.states,
        perilunes.tdb_s,
        perilunes.states,
        baseline.rotating_perilunes,
    ]
    head = [
        baseline.name,
        baseline.max_gap_m,
        baseline.max_gap_mm_s,
        baseline._parent and [baseline._parent.state.tolist(), baseline._parent.period],
        [part.shape for part in parts],
    ]
    with atomic_path(path) as partial, open(partial, "w+b") as file:
        file.write((bytes(_CHECKSUM_BYTES) + json.dumps(head).encode()).ljust(_ARRAYS_OFFSET_BYTES))
        for part in parts:
            np.ascontiguousarray(part, dtype=float).tofile(file)
        checksum = _checksum(file)
        file.seek(0)
        file.write(checksum)


def _checksum(file: BinaryIO) -> bytes:
    """The CRC-32 of all that follows the stored checksum.

    The file is read in blocks, so that checking it never holds the whole baseline in memory.
    """
    file.seek(_CHECKSUM_BYTES)
    checksum = 0
    while block := file.read(_BLOCK_BYTES):
        checksum = zlib.crc32(block, checksum)
    return checksum.to_bytes(_CHECKSUM_BYTES, "little")


def load(path: Path, model: EphemerisModel) -> Baseline | None:
    """The cached baseline, or None if the file is damaged or cannot be read."""
    try:
        with open(path, "rb") as file:
            head = file.read(_ARRAYS_OFFSET_BYTES)
            if head[:_CHECKSUM_BYTES] != _checksum(file):
                return None
            numbers = np.asarray(np.memmap(file, float, "r", _ARRAYS_OFFSET_BYTES))
        name, gap_m, gap_mm_s, parent, shapes = json.loads(head[_CHECKSUM_BYTES:])
        flat = np.split(numbers, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        arrays = map(np.reshape, flat, shapes)
        *arc, patch_times, patch_states, perilune_times, perilune_states, rotating = arrays
    except (OSError, ValueError, TypeError):
        return None
    trajectory = Trajectory((DenseArc(*arc),), model.ephemeris)
    patches = Passages(patch_times.copy(), patch_states.copy())
    baseline = Baseline(
        trajectory,
        model,
        name=name,
        patches=patches,
        max_gap_m=gap_m,
        max_gap_mm_s=gap_mm_s,
        _parent=parent and stored_cr3bp_orbit(*parent),
    )
    # Setting these cached properties spares a search of the whole trajectory for its perilunes.
    vars(baseline).update(
        is_nrho=not parent,
        perilunes=Passages(perilune_times.copy(), perilune_states.copy()),
        rotating_perilunes=read_only(rotating.copy()),
    )
    return baseline
