"""Converts the segments of Tracking Data Messages (TDM) to observations, and observations to a TDM.

Records that the measurement models cannot use are counted, each under its keyword and the reason.
"""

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
from perilune.formats.tdm import SegmentToWrite, Series, TdmSegment, read_tdm, write_tdm
from perilune.formats.unread import KeywordLog
from perilune.notices import note_unused, warn
from perilune.storage import PathLike

# For each INTEGRATION_REF, the share of the count interval from the time tag to the middle of the count.
_SHARE_TO_MIDDLE = {"START": 0.5, "MIDDLE": 0.0, "END": -0.5}
_LONGEST_COUNT_S = 3600.0  # The quadrature of a count has few points, which limits its length.
_MIN_CARRIER_HZ = 1e6  # A lower received frequency must be an offset from an unstated carrier.
# A frequency that differs by a larger share, a Doppler shift of 30 km/s, belongs to another carrier.
_MAX_CARRIER_SHIFT = 1e-4
# The error for data without a usable measurement lists at most this many reasons.
_MOST_REASONS_SHOWN = 3


class _UnusableError(Exception):
    """The records of one keyword cannot be used. The message gives the reason."""


@dataclass(eq=False)
class TrackingData:
    """A reader of TDMs. The fields after `conventions` are filled in by `read`."""

    known: Mapping[str, Station]  # the stations that the data may name, by their `station_key`
    conventions: Conventions
    stations: list[Station] = field(default_factory=list)  # those that the observations index
    spacecraft: dict[str, str] = field(default_factory=dict)  # the tracked names, by their keys
    carrier_hz: float = 0.0  # the nominal frequency of one-way data, or 0 if there is none
    unused: Counter[str] = field(default_factory=Counter)  # the number of records, by reason
    _parts: list[Observations] = field(default_factory=list)

    def read(self, paths: Sequence[PathLike]) -> Observations:
        """The usable observations of these files, in time order and without duplicates."""
        for number, segment in enumerate(each for path in paths for each in read_tdm(path)):
            parts_before = len(self._parts)
            for key, series in segment.data.items():
                try:
                    self._parts.append(self._observations(segment, key, series, number))
                except _UnusableError as reason:
                    self.unused[f"{key}: {reason}"] += len(series.values)
            if len(self._parts) > parts_before:
                _report_unread(segment.metadata)
        if not self._parts:
            commonest = self.unused.most_common(_MOST_REASONS_SHOWN)
            reasons = "; ".join(f"{count} of {reason}" for reason, count in commonest)
            raise InputError(
                f"the tracking data has no usable measurement ({reasons or 'no data'})"
            )
        if len(self.spacecraft) > 1:
            names = " and ".join(self.spacecraft.values())
            raise InputError(
                f"the tracking data names several spacecraft, {names}; give the data of one "
                "spacecraft, under one name"
            )
        rows = Observations.join(self._parts)
        table = np.column_stack([rows.tdb_s, rows.kind, rows.station, rows.count_s, rows.value])
        distinct = np.unique(table, axis=0, return_index=True)[1]
        if len(distinct) < len(rows):
            self.unused["repeats of other measurements"] = len(rows) - len(distinct)
        return rows.take(distinct)

    def _observations(
        self, segment: TdmSegment, key: str, series: Series, segment_number: int
    ) -> Observations:
        """The observations of one keyword of a segment."""
        meta = segment.metadata
        if not key.startswith(("RANGE", "DOPPLER_IN", "RECEIVE_FREQ", "ANGLE_")):
            raise _UnusableError("this data type is not modelled")
        if np.isnan(series.tdb_s).any():
            raise _UnusableError(f"the time system {meta.name('TIME_SYSTEM')} is not supported")
        # PATH lists the participants that the signal passes, such as 1,2,1 for two-way data.
        route = meta.get("PATH").replace(" ", "").split(",")
        two_way = len(route) == 3 and route[0] == route[2]
        if meta.name("MODE", "SEQUENTIAL") != "SEQUENTIAL" or not (two_way or len(route) == 2):
            raise _UnusableError(
                "the TDM's PATH and MODE must describe sequential one-way or two-way data"
            )
        at_transmit = _choice(meta, "TIMETAG_REF", "RECEIVE", "TRANSMIT") == "TRANSMIT"
        if at_transmit and not two_way:
            raise _UnusableError("one-way data must be time-tagged at reception")
        # The kind, station and modulus start as columns of zeros, to which their values are added.
        rows = Observations.of(
            series.tdb_s, 0, series.values, segment=segment_number, tagged_at_transmit=at_transmit
        )
        if key == "RANGE":
            rows = self._ranges(meta, rows, route)
        elif key in ("ANGLE_1", "ANGLE_2"):
            rows = _angles(meta, rows, key)
        elif key in ("DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED"):
            factor = self.conventions.range_rate_factor if two_way else 1.0
            rates = (rows.value + _pending_correction(meta, "DOPPLER", "km/s")) / factor
            kind = Kind.RANGE_RATE if two_way else Kind.ONE_WAY
            rows = replace(rows, kind=rows.kind + kind, value=rates)
            if key == "DOPPLER_INTEGRATED":
                rows = _with_count_interval(meta, rows, required=True)
        elif key in ("RECEIVE_FREQ", f"RECEIVE_FREQ_{route[-1]}") and not two_way:
            rows = self._frequencies(segment, rows, route[0])
        else:
            raise _UnusableError(
                "the only frequency data that is modelled is a one-way downlink received at a "
                "station"
            )
        name = meta.text(f"PARTICIPANT_{route[-1]}")
        spacecraft = meta.text(f"PARTICIPANT_{route[-2]}")
        if (station := self.known.get(station_key(name))) is None:
            raise _UnusableError(f"the station {name} is unknown; add it with --stations")
        if station not in self.stations:
            self.stations.append(station)
        self.spacecraft.setdefault(station_key(spacecraft), spacecraft)
        # The station's delay moves the time tag from its electronics to its antenna.
        delay_s = _number(meta, f"RECEIVE_DELAY_{route[-1]}", "s")
        if at_transmit:
            delay_s = -_number(meta, f"TRANSMIT_DELAY_{route[0]}", "s")
        return replace(
            rows, tdb_s=rows.tdb_s - delay_s, station=rows.station + self.stations.index(station)
        )

    def _ranges(self, meta: Block, rows: Observations, route: list[str]) -> Observations:
        """Ranges in km for half the round trip, without the station's and transponder's delays."""
        units = _choice(meta, "RANGE_UNITS", "KM", "S", "RU")
        if units == "RU" or len(route) == 2:
            raise _UnusableError("range must be two-way, and in km or s")
        scale = (LIGHT_KM_S if units == "S" else 1.0) / self.conventions.range_factor
        delay_s = sum(
            _number(meta, f"{end}_DELAY_{participant}", "s")
            for end in ("TRANSMIT", "RECEIVE")
            for participant in route[:2]
        )
        if delay_s:
            warn("The TDM's transmit and receive delays were subtracted from its ranges")
        corrected = rows.value + _pending_correction(meta, "RANGE", units.lower())
        values = corrected * scale - 0.5 * LIGHT_KM_S * delay_s
        modulus = _number(meta, "RANGE_MODULUS", units.lower()) * scale
        return replace(rows, value=values, modulus=rows.modulus + modulus)

    def _frequencies(self, segment: TdmSegment, rows: Observations, sender: str) -> Observations:
        """Received frequencies f as one-way range rates c (f₀ - f) / f₀, for the carrier f₀."""
        meta = segment.metadata
        transmitted = segment.data.get(f"TRANSMIT_FREQ_{sender}")
        ramp = segment.data.get(f"TRANSMIT_FREQ_RATE_{sender}")
        if (transmitted and np.ptp(transmitted.values)) or (ramp and ramp.values.any()):
            raise _UnusableError("a transmitter that changes its frequency is not modelled")
        base_hz = _number(meta, "FREQ_OFFSET", "hz")
        above_base_hz = rows.value + _pending_correction(meta, "RECEIVE", "hz")
        median_hz = base_hz + float(np.median(above_base_hz))
        if median_hz < _MIN_CARRIER_HZ:
            raise _UnusableError("FREQ_OFFSET is missing, so the carrier frequency is not known")
        if not self.carrier_hz:
            nominal_hz = base_hz if base_hz > median_hz / 2 else median_hz
            self.carrier_hz = transmitted.values[0] if transmitted else nominal_hz
        if abs(median_hz / self.carrier_hz - 1.0) > _MAX_CARRIER_SHIFT:
            raise _UnusableError("only the first carrier frequency in the data is modelled")
        rates = LIGHT_KM_S * (self.carrier_hz - base_hz - above_base_hz) / self.carrier_hz
        rows = replace(rows, kind=rows.kind + Kind.ONE_WAY, value=rates)
        return _with_count_interval(meta, rows, required=False)


def _report_unread(meta: Block) -> None:
    """Report the metadata that was not used. A correction already applied counts as descriptive."""
    if meta.for_checking().name("CORRECTIONS_APPLIED", "NO") == "YES":
        applied = [key for key, _ in meta.unread() if key.startswith("CORRECTION_")]
        note_unused(meta.path, applied, descriptive=True)
        meta.mark_read(*applied)
    KeywordLog(meta.path, "TDM", [meta]).report()


def _number(meta: Block, key: str, unit: str = "") -> float:
    """The value of a numeric keyword, or 0 if it is absent."""
    return meta.number(key, unit) if key in meta else 0.0


def _choice(meta: Block, key: str, *allowed: str) -> str:
    """The value of a keyword, which must be one of `allowed`. The first of those is the default."""
    if (word := meta.name(key, allowed[0])) not in allowed:
        raise InputError(f"{meta.place(key)}: {key} is {word}; use one of {', '.join(allowed)}")
    return word


def _pending_correction(meta: Block, name: str, unit: str) -> float:
    """The value of CORRECTION_<name>, or 0 if the data already includes it."""
    if not (value := _number(meta, f"CORRECTION_{name}", unit)):
        return 0.0
    if "CORRECTIONS_APPLIED" not in meta:
        raise _UnusableError(
            "the TDM segment has a CORRECTION keyword, but no CORRECTIONS_APPLIED to say whether "
            "the data includes it"
        )
    return value * (_choice(meta, "CORRECTIONS_APPLIED", "YES", "NO") == "NO")


def _angles(meta: Block, rows: Observations, key: str) -> Observations:
    """Right ascensions (ANGLE_1) or declinations (ANGLE_2), in radians."""
    frame = meta.name("REFERENCE_FRAME", "?")
    if meta.name("ANGLE_TYPE", "?") != "RADEC" or not ccsds_terms.is_inertial(frame):
        raise _UnusableError("angles must be RADEC, in ICRF or EME2000")
    kind = Kind.RIGHT_ASCENSION if key == "ANGLE_1" else Kind.DECLINATION
    return replace(
        rows,
        kind=rows.kind + kind,
        value=np.radians(rows.value + _pending_correction(meta, key, "deg")),
    )


def _with_count_interval(meta: Block, rows: Observations, required: bool) -> Observations:
    """The observations with their count interval, and time tags at the middle of each count."""
    seconds = _number(meta, "INTEGRATION_INTERVAL", "s")
    if not (seconds or required):
        return rows
    if not 0.0 < seconds <= _LONGEST_COUNT_S or "INTEGRATION_REF" not in meta:
        raise _UnusableError(
            "integrated data needs INTEGRATION_REF, and an INTEGRATION_INTERVAL of up to an hour"
        )
    reference = _choice(meta, "INTEGRATION_REF", *_SHARE_TO_MIDDLE)
    middle = rows.tdb_s + seconds * _SHARE_TO_MIDDLE[reference]
    return replace(rows, tdb_s=middle, count_s=rows.count_s + seconds)


def write_tracking(
    rows: Observations,
    path: PathLike,
    *,
    stations: Sequence[Station],
    conventions: Conventions,
    spacecraft: str,
    carrier_hz: float,
) -> None:
    """Write simulated observations as a TDM, with a segment for each link of each station's pass."""
    # The links are two-way radio (0), one-way radio (1) and optical (2). Each has its own metadata.
    links = np.digitize(rows.kind, [Kind.ONE_WAY, Kind.RIGHT_ASCENSION])
    metadata_of_link = (
        {"RANGE_UNITS": "km"},
        {"FREQ_OFFSET": repr(carrier_hz)},
        {"ANGLE_TYPE": "RADEC", "REFERENCE_FRAME": "ICRF"},
    )
    segments: list[SegmentToWrite] = []
    for number, link in np.unique(np.column_stack([rows.segment, links]), axis=0):
        part = rows.take((rows.segment == number) & (links == link))
        count_s = part.count_s.max()
        meta = {
            "TIME_SYSTEM": output_scale(default="UTC"),
            "PARTICIPANT_1": ascii_name(stations[part.station[0]].name),
            "PARTICIPANT_2": spacecraft,
            "MODE": "SEQUENTIAL",
            "PATH": "2,1" if link else "1,2,1",
            "TIMETAG_REF": "RECEIVE",
        }
        if count_s:
            meta |= {"INTEGRATION_INTERVAL": f"{count_s:g}", "INTEGRATION_REF": "MIDDLE"}
        meta |= metadata_of_link[link]
        doppler_key = "DOPPLER_INTEGRATED" if count_s else "DOPPLER_INSTANTANEOUS"
        records_of_kind = {
            Kind.RANGE: ("RANGE", part.value * conventions.range_factor),
            Kind.RANGE_RATE: (doppler_key, part.value * conventions.range_rate_factor),
            Kind.ONE_WAY: ("RECEIVE_FREQ_1", -part.value * carrier_hz / LIGHT_KM_S),
            Kind.RIGHT_ASCENSION: ("ANGLE_1", np.degrees(part.value) % 360.0),
            Kind.DECLINATION: ("ANGLE_2", np.degrees(part.value)),
        }
        data = {
            key: Series(part.tdb_s[these], values[these])
            for kind, (key, values) in records_of_kind.items()
            if (these := part.kind == kind).any()
        }
        segments.append((meta, data))
    stated = ", ".join(f"{key} {getattr(conventions, key)}" for key in Conventions.model_fields)
    write_tdm(segments, path, [f"Simulated, with {stated}"])
