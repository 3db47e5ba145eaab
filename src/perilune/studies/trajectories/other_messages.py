"""What `inspect` reports of conjunction (CDM) and tracking (TDM) messages, which hold no trajectory."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.estimation.settings import Conventions
from perilune.estimation.stations import known_stations, station_key
from perilune.estimation.tracking_files import TrackingData
from perilune.formats.ccsds import message_kind_in
from perilune.formats.cdm import read_cdm
from perilune.formats.tdm import read_tdm
from perilune.notices import unused_in, warn


def describe_message(path: Path) -> dict[str, Any] | None:
    """The summary of a CDM or a TDM, and None for any other file."""
    kind = message_kind_in(path)
    if kind == "CDM":
        return _conjunctions(path)
    return _tracking(path) if kind == "TDM" else None


def _conjunctions(path: Path) -> dict[str, Any]:
    messages = read_cdm(path)
    return {
        "format": "CDM",
        "object": " and ".join(messages[0].names),
        "start_epoch": str(min(message.epoch for message in messages)),
        "stop_epoch": str(max(message.epoch for message in messages)),
        "segments": len(messages),
        "usable": True,
        "read_by": "perilune screen --cdm",
        "unused": unused_in(path),
    }


def _tracking(path: Path) -> dict[str, Any]:
    """The summary of a TDM. Locations do not matter here, so every participant gets a placeholder one."""
    segments = read_tdm(path)
    placeholder = next(iter(known_stations(None, False).values()))
    names = {
        entry.value
        for segment in segments
        for key, entry in segment.metadata.entries.items()
        if key.startswith("PARTICIPANT_")
    }
    stations = {station_key(name): replace(placeholder, name=name) for name in sorted(names)}
    data = TrackingData(stations, Conventions())
    times = np.empty(0)
    try:
        times = data.read([path]).tdb_s
    except InputError as error:
        warn(f"'perilune fit' would refuse the file: {error}")
    summary: dict[str, Any] = {"format": "TDM", "object": " and ".join(data.spacecraft.values())}
    if times.size:
        summary["start_epoch"] = str(Epoch(times.min()))
        summary["stop_epoch"] = str(Epoch(times.max()))
    return summary | {
        "segments": len(segments),
        "usable": bool(times.size),
        "read_by": "perilune fit --tracking",
        "unused": [f"{count} of {reason}" for reason, count in data.unused.items()]
        + unused_in(path),
    }
