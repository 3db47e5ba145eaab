"""Reports the keywords that a file states and its reader did not use.

Each `Block` records which of its keywords were read, so no list of unsupported keywords is needed.
An unread keyword raises a warning, unless it is listed here as descriptive: one that could change no result.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

from perilune.environment.ephemeris import Ephemeris
from perilune.formats.source import Contents, Covariance, Source
from perilune.notices import note_unused
from perilune.storage import PathLike

# Each pattern matches a descriptive KEYWORD, or KEYWORD=VALUE if only some values can be ignored safely.
_ZERO = r"=[-+]?[0.]+([ED][-+]?\d+)?"
_DESCRIPTIVE_IN_ALL = (
    r"COMMENT|CREATION_DATE|CLASSIFICATION|MESSAGE_(ID|FOR)|(ORIGINATOR|TECH|OPERATOR)(_\w+)?",
    r"OBJECT_(ID|DESIGNATOR|TYPE)|INTERNATIONAL_DESIGNATOR|CATALOG_NAME",
    r"(START|STOP)_TIME",
    rf"DRAG_\w+{_ZERO}",
)
_DESCRIPTIVE = {
    "OCM": (
        r"ALTERNATE_NAMES|OWNER|COUNTRY|CONSTELLATION|OPS_STATUS|ORBIT_CATEGORY|OCM_DATA_ELEMENTS",
        r"(PREVIOUS|NEXT)_MESSAGE_(ID|EPOCH)|\w+_MSG_LINK|EPOCH_TZERO|TIME_SPAN",
        r"(TRAJ|COV|MAN)_(ID|PREV_ID|NEXT_ID|BASIS|BASIS_ID)|PROPAGATOR|ORB_REVNUM(_BASIS)?",
        r"ORB_AVERAGING=OSCULATING|MANUFACTURER|BUS_MODEL",
        r"MAN_(DEVICE_ID|PURPOSE|PRED_SOURCE|PREV_EPOCH|NEXT_EPOCH)",
    ),
    # A conjunction is assessed from the states at its epoch. The details of their orbit
    # determination do not affect it, and the relative state follows from them.
    "CDM": (
        r"RELATIVE_(SPEED|(POSITION|VELOCITY)_[RTN])|COLLISION_PROBABILITY_METHOD",
        r"(START|STOP)_SCREEN_PERIOD|SCREEN_(VOLUME_(FRAME|SHAPE|[XYZ])|(ENTRY|EXIT)_TIME)",
        r"EPHEMERIS_NAME|COVARIANCE_METHOD=CALCULATED|MANEUVERABLE|MASS",
        r"(GRAVITY|ATMOSPHERIC)_MODEL|N_BODY_PERTURBATIONS|SOLAR_RAD_PRESSURE|EARTH_TIDES",
        r"TIME_LASTOB_(START|END)|(RECOMMENDED|ACTUAL)_OD_SPAN|(OBS|TRACKS)_(AVAILABLE|USED)",
        r"RESIDUALS_ACCEPTED|WEIGHTED_RMS|CD_AREA_OVER_MASS|SEDR|AREA_(PC|DRG|SRP)",
        r"C(DRG|SRP|THR)_([RTN](DOT)?|DRG|SRP|THR)",
        rf"INTRACK_THRUST=NO|THRUST_ACCELERATION{_ZERO}",
    ),
    # The keywords of a measurement type stay unread only in a segment where that type is not used.
    "TDM": (
        r"TRACK_ID|DATA_TYPES|(PARTICIPANT|EPHEMERIS_NAME)_\d|(TRANSMIT|RECEIVE)_BAND",
        r"RANGE_(MODE|MODULUS|UNITS)|ANGLE_TYPE|REFERENCE_FRAME|FREQ_OFFSET|INTEGRATION_REF",
        r"TURNAROUND_(NUMERATOR|DENOMINATOR)|CORRECTIONS_APPLIED|DATA_QUALITY=VALIDATED",
        rf"(INTEGRATION_INTERVAL|CORRECTION_\w+|(TRANSMIT|RECEIVE)_DELAY_\d){_ZERO}",
    ),
    # Segments are recognised by the repeated times of the rows. Covariances are used only at their own
    # epochs, and ScenarioEpoch is left unread only where each row has its date.
    "STK": (
        r"STK\.V\.[\d.]+|SEGMENTBOUNDARYTIMES|INTERPOLATIONORDER|NUMBEROFCOVARIANCEPOINTS",
        r"TRENDINGCONTROL(TIMES|STEP)|COVARIANCE(INTERPOLATION|BLENDING)\w*|COVARIANCEFORMAT",
        r"SCENARIOEPOCH|BLOCKINGFACTOR|MESSAGELEVEL|COMPUTEVELOCITY",
    ),
}


class _Keywords(Protocol):
    def unread(self) -> Iterable[tuple[str, str]]: ...


@dataclass(eq=False)
class KeywordLog:
    """The keyword blocks of one message, and the keywords that its reader skipped outside any block."""

    path: PathLike
    kind: str
    blocks: list[_Keywords] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)

    def report(self, wanted: Callable[[str], bool] = lambda _: True) -> None:
        """Report the keywords that are still unread, among those that `wanted` accepts."""
        patterns = (*_DESCRIPTIVE_IN_ALL, *_DESCRIPTIVE.get(self.kind, ()))
        is_descriptive = re.compile("|".join(patterns)).fullmatch
        unread = (pair for block in self.blocks for pair in block.unread())
        names: dict[bool, list[str]] = {False: [], True: []}
        for key, value in dict.fromkeys([*self.skipped.items(), *unread]):
            if wanted(key):
                names[bool(is_descriptive(key) or is_descriptive(f"{key}={value.upper()}"))].append(
                    key
                )
        for descriptive, keys in names.items():
            note_unused(self.path, keys, descriptive=descriptive)


_CURRENT_LOG = ContextVar[KeywordLog | None]("keyword_log", default=None)


@contextmanager
def logging_keywords(path: PathLike, kind: str) -> Iterator[KeywordLog]:
    """Register every `Block` that is created within this context, and every skipped keyword."""
    token = _CURRENT_LOG.set(keyword_log := KeywordLog(path, kind))
    try:
        yield keyword_log
    finally:
        _CURRENT_LOG.reset(token)


def current_keyword_log() -> KeywordLog | None:
    return _CURRENT_LOG.get()


def note_skipped(key: str, value: str = "") -> None:
    """Record a keyword, or other content, that a reader skips without putting it in a block."""
    if keyword_log := _CURRENT_LOG.get():
        keyword_log.skipped.setdefault(key, value)


def with_unread_report(source: Source, keyword_logs: list[KeywordLog]) -> Source:
    """The source, changed to report its unread keywords when it is resolved.

    Covariances are read only on demand, so their keywords are reported only then.
    """
    return replace(source, resolve=partial(_resolve, source.resolve, keyword_logs))


def _resolve(
    resolve: Callable[[Ephemeris], Contents], keyword_logs: list[KeywordLog], ephemeris: Ephemeris
) -> Contents:
    contents = resolve(ephemeris)
    for keyword_log in keyword_logs:
        keyword_log.report(lambda key: not key.startswith("COV"))
    return replace(contents, covariances=partial(_covariances, contents.covariances, keyword_logs))


def _covariances(
    read: Callable[[], list[Covariance]], keyword_logs: list[KeywordLog]
) -> list[Covariance]:
    found = read()
    for keyword_log in keyword_logs:
        keyword_log.report(lambda key: key.startswith("COV"))
    return found
