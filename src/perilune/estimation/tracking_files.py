"""Between TDM segments and observations. What cannot be used is counted, with the reason."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from perilune.environment.constants import LIGHT_KM_S
from perilune.environment.output_scale import output_scale
from perilune.errors import InputError
from perilune.estimation.observations import Kind, Observations
from perilune.estimation.settings import Conventions
from perilune.estimation.stations import Station, ascii_name, station_key
from perilune.formats import ccsds_terms
from perilune.formats.ccsds import Block
from perilune.formats.tdm import Segment, Series, Written, read_tdm, write_tdm
from perilune.formats.unread import Account
from perilune.notices import note_unused, warn
from perilune.storage import PathLike

_TO_MIDDLE = {"START": 0.5, "MIDDLE": 0.0, "END": -0.5}
_LONGEST_COUNT_S = 3600.0


class _UnusableError(Exception):
    pass


@dataclass(eq=False)
class TrackingData:
    known: Mapping[str, Station]
    conventions: Conventions
    stations: list[Station] = field(default_factory=list)
    spacecraft: dict[str, str] = field(default_factory=dict)  # names, by their keys
    carrier_hz: float = 0.0  # from which one-way frequencies are reckoned
    unused: Counter[str] = field(default_factory=Counter)
    _parts: list[Observations] = field(default_factory=list)

    def read(self, paths: Sequence[PathLike]) -> Observations:
        for number, segment in enumerate(each for path in paths for each in read_tdm(path)):
            parts_before = len(self._parts)
            for key, series in segment.data.items():
                try:
                    self._parts.append(self._rows(segment, key, series, number))
                except _UnusableError as reason:
                    self.unused[f"{key}: {reason}"] += len(series.values)
            if len(self._parts) > parts_before:
                _report_unread(segment.metadata)
        if not self._parts:
            reasons = "; ".join(f"{n} of {why}" for why, n in self.unused.most_common(3))
            raise InputError(f"there is no measurement that can be used ({reasons or 'no data'})")
        if len(self.spacecraft) > 1:
            names = " and ".join(self.spacecraft.values())
            raise InputError(f"the data is of {names}; give that of one spacecraft, under one name")
        rows = Observations.join(self._parts)
        table = np.column_stack([rows.tdb_s, rows.kind, rows.station, rows.count_s, rows.value])
        once = np.unique(table, axis=0, return_index=True)[1]
        if len(once) < len(rows):
            self.unused["repeats of other measurements"] = len(rows) - len(once)
        return rows.take(once)

    def _rows(self, segment: Segment, key: str, series: Series, number: int) -> Observations:
        meta = segment.metadata
        if not key.startswith(("RANGE", "DOPPLER_IN", "RECEIVE_FREQ", "ANGLE_")):
            raise _UnusableError("this kind is not modelled")
        if np.isnan(series.tdb_s).any():
            raise _UnusableError(f"the time system {meta.name('TIME_SYSTEM')} is not supported")
        way = meta.get("PATH").replace(" ", "").split(",")
        two_way = len(way) == 3 and way[0] == way[2]
        if meta.name("MODE", "SEQUENTIAL") != "SEQUENTIAL" or not (two_way or len(way) == 2):
            raise _UnusableError("only a one-way or two-way PATH is modelled")
        sending = _choice(meta, "TIMETAG_REF", "RECEIVE", "TRANSMIT") == "TRANSMIT"
        if sending and not two_way:
            raise _UnusableError("one-way data must be tagged at reception")
        rows = Observations.of(series.tdb_s, 0, series.values, 0, number, 0.0, sending)
        if key == "RANGE":
            rows = self._ranges(meta, rows, way)
        elif key in ("ANGLE_1", "ANGLE_2"):
            rows = _angles(meta, rows, key)
        elif key in ("DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED"):
            rates = (rows.value + _correction(meta, "DOPPLER", "km/s")) / (
                self.conventions.trips[1] if two_way else 1.0
            )
            rows = replace(
                rows, kind=rows.kind + (Kind.RANGE_RATE if two_way else Kind.ONE_WAY), value=rates
            )
            rows = _counted(meta, rows, needed=True) if key == "DOPPLER_INTEGRATED" else rows
        elif key in ("RECEIVE_FREQ", f"RECEIVE_FREQ_{way[-1]}") and not two_way:
            rows = self._frequencies(segment, rows, way[0])
        else:
            raise _UnusableError("only a frequency that a station receives one way is modelled")
        name, target = (meta.text(f"PARTICIPANT_{each}") for each in (way[-1], way[-2]))
        if (station := self.known.get(station_key(name))) is None:
            raise _UnusableError(f"the station {name} is unknown; add it with --stations")
        self.stations += [station] * (station not in self.stations)
        self.spacecraft.setdefault(station_key(target), target)
        late = _number(meta, f"RECEIVE_DELAY_{way[-1]}", "s")
        late = -_number(meta, f"TRANSMIT_DELAY_{way[0]}", "s") if sending else late
        return replace(
            rows, tdb_s=rows.tdb_s - late, station=rows.station + self.stations.index(station)
        )

    def _ranges(self, meta: Block, rows: Observations, way: list[str]) -> Observations:
        units = _choice(meta, "RANGE_UNITS", "KM", "S", "RU")
        if units == "RU" or len(way) == 2:
            raise _UnusableError("range must be two-way, and in km or s")
        scale = (LIGHT_KM_S if units == "S" else 1.0) / self.conventions.trips[0]
        delay_s = sum(
            _number(meta, f"{end}_DELAY_{n}", "s")
            for end in ("TRANSMIT", "RECEIVE")
            for n in way[:2]
        )
        if delay_s:
            warn("The transmit and receive delays that the TDM states were taken off its ranges")
        values = (
            rows.value + _correction(meta, "RANGE", units.lower())
        ) * scale - 0.5 * LIGHT_KM_S * delay_s
        modulus = _number(meta, "RANGE_MODULUS", units.lower()) * scale
        return replace(rows, value=values, modulus=rows.modulus + modulus)

    def _frequencies(self, segment: Segment, rows: Observations, sender: str) -> Observations:
        meta, sent = segment.metadata, segment.data.get(f"TRANSMIT_FREQ_{sender}")
        ramp = segment.data.get(f"TRANSMIT_FREQ_RATE_{sender}")
        if (sent and np.ptp(sent.values)) or (ramp and ramp.values.any()):
            raise _UnusableError("a transmitter that changes its frequency is not modelled")
        base, rest = (
            _number(meta, "FREQ_OFFSET", "hz"),
            rows.value + _correction(meta, "RECEIVE", "hz"),
        )
        if (middle := base + float(np.median(rest))) < 1e6:
            raise _UnusableError("FREQ_OFFSET is missing, so the carrier is not known")
        self.carrier_hz = self.carrier_hz or (
            sent.values[0] if sent else base if base > middle / 2 else middle
        )
        if abs(middle / self.carrier_hz - 1.0) > 1e-4:
            raise _UnusableError("only one carrier is modelled, the first")
        rates = LIGHT_KM_S * (self.carrier_hz - base - rest) / self.carrier_hz
        return _counted(
            meta, replace(rows, kind=rows.kind + Kind.ONE_WAY, value=rates), needed=False
        )


def _report_unread(meta: Block) -> None:
    """A correction that is already in the data only describes them."""
    if meta.for_checking().name("CORRECTIONS_APPLIED", "NO") == "YES":
        applied = [key for key, _ in meta.unread() if key.startswith("CORRECTION_")]
        note_unused(meta.path, applied, descriptive=True)
        meta.mark_read(*applied)
    Account(meta.path, "TDM", [meta]).report()


def _number(meta: Block, key: str, unit: str = "") -> float:
    return meta.number(key, unit) if key in meta else 0.0


def _choice(meta: Block, key: str, *allowed: str) -> str:
    if (word := meta.name(key, allowed[0])) not in allowed:
        raise InputError(f"{meta.place(key)}: {key} is {word}; use one of {', '.join(allowed)}")
    return word


def _correction(meta: Block, name: str, unit: str) -> float:
    """What is still to be added."""
    if not (value := _number(meta, f"CORRECTION_{name}", unit)):
        return 0.0
    if "CORRECTIONS_APPLIED" not in meta:
        raise _UnusableError("there is a correction, and no CORRECTIONS_APPLIED")
    return value * (_choice(meta, "CORRECTIONS_APPLIED", "YES", "NO") == "NO")


def _angles(meta: Block, rows: Observations, key: str) -> Observations:
    frame = meta.name("REFERENCE_FRAME", "?")
    if meta.name("ANGLE_TYPE", "?") != "RADEC" or not ccsds_terms.is_inertial(frame):
        raise _UnusableError("angles must be RADEC, in ICRF or EME2000")
    kind = Kind.RIGHT_ASCENSION if key == "ANGLE_1" else Kind.DECLINATION
    return replace(
        rows, kind=rows.kind + kind, value=np.radians(rows.value + _correction(meta, key, "deg"))
    )


def _counted(meta: Block, rows: Observations, needed: bool) -> Observations:
    seconds = _number(meta, "INTEGRATION_INTERVAL", "s")
    if not (seconds or needed):
        return rows
    if not 0.0 < seconds <= _LONGEST_COUNT_S or "INTEGRATION_REF" not in meta:
        raise _UnusableError(
            "it needs INTEGRATION_REF, and an INTEGRATION_INTERVAL of up to an hour"
        )
    middle = rows.tdb_s + seconds * _TO_MIDDLE[_choice(meta, "INTEGRATION_REF", *_TO_MIDDLE)]
    return replace(rows, tdb_s=middle, count_s=rows.count_s + seconds)


def write_tracking(
    rows: Observations,
    stations: Sequence[Station],
    rules: Conventions,
    name: str,
    carrier_hz: float,
    path: PathLike,
) -> None:
    segments: list[Written] = []
    links = np.digitize(
        rows.kind, [Kind.ONE_WAY, Kind.RIGHT_ASCENSION]
    )  # each has its own metadata
    for number, link in np.unique(np.column_stack([rows.segment, links]), axis=0):
        mine = rows.take((rows.segment == number) & (links == link))
        count_s = mine.count_s.max()
        meta = {
            "TIME_SYSTEM": output_scale(default="UTC"),
            "PARTICIPANT_1": ascii_name(stations[mine.station[0]].name),
            "PARTICIPANT_2": name,
        }
        meta |= {"MODE": "SEQUENTIAL", "PATH": "2,1" if link else "1,2,1", "TIMETAG_REF": "RECEIVE"}
        meta |= (
            {"INTEGRATION_INTERVAL": f"{count_s:g}", "INTEGRATION_REF": "MIDDLE"} if count_s else {}
        )
        meta |= (
            {"RANGE_UNITS": "km"},
            {"FREQ_OFFSET": repr(carrier_hz)},
            {"ANGLE_TYPE": "RADEC", "REFERENCE_FRAME": "ICRF"},
        )[link]
        keyed = (
            ("RANGE", mine.value * rules.trips[0]),
            (
                f"DOPPLER_{'INTEGRATED' if count_s else 'INSTANTANEOUS'}",
                mine.value * rules.trips[1],
            ),
            ("RECEIVE_FREQ_1", -mine.value * carrier_hz / LIGHT_KM_S),
            ("ANGLE_1", np.degrees(mine.value) % 360.0),
            ("ANGLE_2", np.degrees(mine.value)),
        )
        data = {
            key: Series(mine.tdb_s[these], values[these])
            for kind, (key, values) in enumerate(keyed)
            if (these := mine.kind == kind).any()
        }
        segments.append((meta, data))
    words = ", ".join(f"{key} {getattr(rules, key)}" for key in Conventions.model_fields)
    write_tdm(segments, path, [f"Simulated, with {words}"])
