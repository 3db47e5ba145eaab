"""Perilune's own baseline file: JSON that holds the patch points and the force model."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.cr3bp import CR3BP
from perilune.dynamics.ephemeris_model import FILE_FIELDS, EphemerisModel
from perilune.errors import ComputationError, InputError
from perilune.orbits.baseline import Baseline
from perilune.orbits.periodic import PeriodicOrbit
from perilune.propagation.trajectory import Passages
from perilune.storage import PathLike, read_text, write_text

FORMAT = "perilune-baseline"
VERSION = 2  # adds the key "orbit"; a baseline that does not need that key is written as version 1
_COLUMNS = ["tdb_s", "x_km", "y_km", "z_km", "vx_km_s", "vy_km_s", "vz_km_s"]
# A converged baseline's arcs join far better than this, unless the force model has changed since.
_MAX_POSITION_DEFECT_M = 100.0


def save_baseline(baseline: Baseline, path: PathLike) -> None:
    """Save a baseline's patch points and force model as JSON, without any loss of precision.

    Parameters
    ----------
    baseline
        A baseline that Perilune converged. `load_baseline` reads it back.
    path
        The file to write, usually named `baseline.json`.

    Raises
    ------
    InputError
        If the baseline was imported from a trajectory file, and so has no patch points.
    OSError
        If the file cannot be written.
    """
    if baseline.patches is None:
        raise InputError(
            "this baseline was read from a trajectory file, so it has no multiple-shooting "
            "patch points to save; write it as an OEM or SPK with write_trajectory"
        )
    rows = np.column_stack([baseline.patches.tdb_s, baseline.patches.states])
    parent = baseline._parent
    head = {
        "format": FORMAT,
        "format_version": VERSION if parent else 1,
        "name": baseline.name,
        **({"orbit": {"state": parent.state.tolist(), "period": parent.period}} if parent else {}),
        "force_model": asdict(baseline.model),
        "center": "moon",
        "frame": "j2000",
        "columns": _COLUMNS,
        "sha256": _checksum(rows),
    }
    # Each patch point gets one line, so the list is spliced in before the closing brace.
    body = ",\n".join(f"  {json.dumps(row)}" for row in rows.tolist())
    opening = json.dumps(head, indent=1, default=lambda number: number.item())[:-2]
    write_text(path, f'{opening},\n "patches": [\n{body}\n ]\n}}\n')


def read_native_baseline(path: PathLike) -> Baseline:
    """Read a file of `save_baseline`, propagate its arcs again, and check that they still join."""
    damaged = f"{path} is a damaged baseline file"
    remedy = "restore it, or build it again with 'perilune baseline'"
    text = read_text(path)
    try:
        content = json.loads(text)
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise InputError(
                f"{path} is JSON, but not a baseline (reference trajectory) that Perilune saved; "
                "give the baseline.json that 'perilune baseline' writes"
            )
        if content["format_version"] not in (1, VERSION):
            raise InputError(
                f"{path} has format version {content['format_version']}, and this Perilune reads "
                f"up to version {VERSION}; upgrade Perilune"
            )
        rows = np.array(content["patches"], dtype=float)
        if _checksum(rows) != content["sha256"] or rows.shape[1:] != (7,) or len(rows) < 2:
            raise InputError(f"{damaged}: its numbers do not match their checksum; {remedy}")
        model = _model(content["force_model"], Path(path).parent)
        name = str(content["name"])
        parent = stored_cr3bp_orbit(**content["orbit"]) if "orbit" in content else None
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"{damaged}: it breaks off at line {error.lineno}; {remedy}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{damaged}: an entry is missing or malformed ({error}); {remedy}"
        ) from None
    try:
        baseline = Baseline.from_patches(Passages(rows[:, 0], rows[:, 1:]), model, name, parent)
    except ComputationError as error:
        raise InputError(f"{damaged}: {error}; {remedy}") from None
    if baseline.max_gap_m > _MAX_POSITION_DEFECT_M:
        raise InputError(
            f"{damaged}: when propagated again, its arcs miss each other by up to "
            f"{baseline.max_gap_m:.0f} m, so its force model or a data file has changed; "
            f"{remedy}"
        )
    return baseline


def stored_cr3bp_orbit(state: list[float], period: float) -> PeriodicOrbit:
    """The CR3BP orbit with this nondimensional state and period. Bad values raise `ValueError`."""
    numbers = np.array([*state, period], dtype=float).reshape(7)
    if not (np.isfinite(numbers).all() and period > 0.0):
        raise ValueError("orbit")
    return PeriodicOrbit(numbers[:6], period, CR3BP())


def _checksum(rows: Floats) -> str:
    return hashlib.sha256(rows.astype("<f8").tobytes()).hexdigest()


def _model(fields: dict[str, Any], folder: Path) -> EphemerisModel:
    """The stored force model. A data file that has moved is looked for in the baseline's `folder`."""
    for name in FILE_FIELDS:
        if fields[name] is not None and not Path(fields[name]).exists():
            fields[name] = folder / PureWindowsPath(fields[name]).name
    return EphemerisModel(**fields)
