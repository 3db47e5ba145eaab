"""Settings for tracking data: its conventions, its noise, and the schedule of its passes.

A TDM is a CCSDS Tracking Data Message, the file that holds the measurements.
"""

from typing import ClassVar, Literal

from pydantic import Field

from perilune.runs.settings import File, Settings


class Conventions(Settings):
    """The meanings of a TDM's values that the CCSDS standard leaves to its sender and receiver."""

    _heading: ClassVar[str] = "Tracking conventions"
    round_trip: Literal["half", "whole", "whole-range"] = Field(
        default="half",
        description="Whether the TDM's two-way range and range rate are for half the round trip "
        "or the whole of it. With whole-range, the range is for the whole round trip and the "
        "range rate for half of it.",
    )
    range_rate: Literal["derivative", "line-of-sight"] = Field(
        default="derivative",
        description="Definition of an instantaneous two-way range rate: the time derivative of the "
        "range, or the mean line-of-sight velocity of the uplink and downlink, as in Orekit.",
    )
    angles: Literal["geocentric", "astrometric"] = Field(
        default="geocentric",
        description="Definition of right ascension and declination. Both kinds are seen from "
        "the station. For geocentric, the light time is solved in the Earth-centred frame. For "
        "astrometric, it is solved in the solar system's barycentric frame, as for angles "
        "measured against catalogue stars.",
    )
    troposphere: bool = Field(
        default=False,
        description="Model the troposphere's delay of range and Doppler. Use it for real radio data "
        "that has not been corrected for that delay.",
    )
    plate_motion: bool = Field(
        default=False,
        description="Apply tectonic plate motion to the built-in Deep Space Network (DSN) antennas, "
        "whose coordinates are for 2003.0. Use it for real data.",
    )

    @property
    def range_factor(self) -> float:
        """A TDM's two-way range divided by that of half the round trip."""
        return 1.0 if self.round_trip == "half" else 2.0

    @property
    def range_rate_factor(self) -> float:
        """A TDM's two-way range rate divided by that of half the round trip."""
        return 2.0 if self.round_trip == "whole" else 1.0


class RadioNoise(Settings):
    """The ground stations, and the errors of their two-way range and range rate."""

    _heading: ClassVar[str] = "Tracking"
    stations: File | None = Field(
        default=None,
        description="CSV file of ground stations and their coordinates. The antennas of the "
        "Deep Space Network (DSN) are built in, and need no file. Simulated tracking uses only "
        "the file's stations by default.",
    )
    range_sigma_m: float = Field(
        default=1.0, ge=1e-3, description="1σ noise of a two-way range measurement, in m."
    )
    range_rate_sigma_mm_s: float = Field(
        default=0.1, ge=1e-3, description="1σ noise of a two-way range rate measurement, in mm/s."
    )
    range_bias_m: float = Field(
        default=3.0,
        ge=0,
        description="A priori 1σ of each station's constant range bias, in m. Give 0 for no bias.",
    )


class OneWayAndAngleNoise(Settings):
    """The noise of the measurements that only `track` and `fit` use."""

    _heading: ClassVar[str] = "Tracking"
    one_way_sigma_mm_s: float = Field(
        default=10.0,
        ge=1e-3,
        description="1σ noise of one-way Doppler or a received frequency, as a range rate in mm/s.",
    )
    angle_sigma_arcsec: float = Field(
        default=0.3,
        ge=1e-4,
        description="1σ noise of right ascension and declination, in arcseconds on the sky.",
    )


class TrackingSchedule(RadioNoise):
    """How often, for how long and by which stations the spacecraft is tracked."""

    _heading: ClassVar[str] = "Tracking"
    passes_per_week: float = Field(
        default=7.0, gt=0, le=168, description="Number of tracking passes in a week."
    )
    pass_hours: float = Field(
        default=6.0, ge=0.1, le=24, description="Length of each tracking pass, in hours."
    )
    pass_placement: Literal["even", "cutoff", "perilune"] = Field(
        default="even",
        description="Timing of the tracking passes. With even, they are evenly spaced. With "
        "cutoff, one pass in each revolution ends --cutoff-hours before the station-keeping burn. "
        "With perilune, one pass in each revolution is centred on perilune.",
    )
    interval_s: float = Field(
        default=300.0, ge=1, le=3600, description="Time between measurements in a pass, in seconds."
    )
    use_stations: str | None = Field(
        default=None,
        description="Names of the stations that track, separated by commas.  "
        "[default: those of --stations, or DSS-24,DSS-34,DSS-54]",
    )
    elevation_mask_deg: float = Field(
        default=10.0, ge=0, lt=90, description="Lowest elevation at which a station tracks, in deg."
    )
    cutoff_hours: float = Field(
        default=24.0,
        ge=0,
        le=96,
        description="Tracking data cut-off, in hours before each station-keeping burn. Later "
        "data is not used to plan that burn.",
    )
