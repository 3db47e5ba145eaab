"""Warns if a table's titles or comments contradict the conventions with which it was read.

A title such as "Epochs in TDB" is never applied, since free text is too easy to misread.
"""

import re
from collections.abc import Collection, Iterator, Mapping

from perilune.formats.file_frames import known_frame
from perilune.notices import note_unused, warn
from perilune.storage import PathLike

_SHOWN_CHARACTERS = 80  # of a title, in the list of what is not used
_BODIES = {
    "moon": ("moon|luna|lunar", "seleno"),
    "earth": ("earth", "geo"),
    "sun": ("sun", "helio"),
}
_NOT_AN_AMOUNT = r"(?<![\d'\u2019.])(?<!\d[- ])"  # "34 m dishes" says nothing of a column's unit
# A remark on when the file was made says nothing of the scale of its epochs.
_STAMP = re.compile(r"(?i)\b(generated|created|exported|written|saved)\b.*?\d:\d\d[\d:.]* ?\w*")


def _centre_pattern(names: str, prefix: str) -> str:
    return (
        rf"(cent(er|re)(_name| body)?|central body|origin|relative to|about|wrt)\W+(the |is )*"
        rf"({names})(?![- ]?(moon|bary))|(?<!earth-)({names})[- ]cent(e?red|ric)|{prefix}centric"
    )


def _direction_pattern(angle: str, side: str) -> str:
    """Matches "longitude positive west", but not "west is negative" or "latitudes south of 80°"."""
    lead = rf"({angle}|positive|deg(rees)?)\W+((?!negative)[a-z]+ ){{0,3}}?"
    return (
        rf"{lead}{side}(wards?)?(?! (of|pol)|\W+(is |are )?negative)"
        rf"|{side}\W*((is )?positive|({angle})(?! (is |are )?negative))|deg (?-i:{side[0].upper()})"
    )


# For each kind of statement, its meanings and the words that express them.
_WORDS = {
    "time scale": {
        "UTC": r"(UTCG?|GMT|zulu)(?! ?[-+]\d)",
        "TDB": "TDBG?|(?-i:ET)|ephemeris time",
        "TT": "(?-i:TT|TDT)|terrestrial time",
        **{scale: f"(?-i:{scale})" for scale in ("TAI", "GPS", "TCB", "TCG", "UT1")},
        "a time zone": r"local time|(UTC|GMT) ?[-+]\d+|(?-i:[ECMP][SD]T|CES?T|[JKIB]ST|AE[SD]T)",
    },
    "frame": {
        "j2000": "MJ2000Eq",
        "ecliptic": "ecliptic|MJ2000Ec",
        "moon-pa": "principal[- ]ax[ei]s",
        "moon-me": "mean[- ]earth",
        "itrf": "earth[- ]fixed",
        "tod": "true[- ]of[- ]date",
        "mod": "mean[- ]of[- ]date",
        "vnc": "VN[CB]",
        "another frame": "RTN|RSW|(?-i:RIC)|LVLH|TNW|NTW|B1950|IAU_MOON|NAD ?27|ED ?50|OSGB ?36",
    },
    "axes": {"inertial": "inertial", "rotating": "rotating|synodic|(body|moon)[- ]fixed"},
    "centre": {
        **{body: _centre_pattern(*words) for body, words in _BODIES.items()},
        "barycenter": "EMB|earth[- ]moon barycent(er|re|ric)",
        "ssb": "SSB|solar[- ]system barycent(er|re|ric)",
    },
    "latitude": {"geocentric": "geocentric (lat|latitudes?)"},
    "length": {
        "km": rf"{_NOT_AN_AMOUNT}(km|kilomet(er|re)s)",
        "m": rf"{_NOT_AN_AMOUNT}((?-i:m)|met(er|re)s)",
        "ft": rf"{_NOT_AN_AMOUNT}(ft|feet)",
        "au": rf"{_NOT_AN_AMOUNT}(au|astronomical units)",
        "another unit": rf"{_NOT_AN_AMOUNT}(miles|nmi|yards|earth radii|non-?dimensional)",
    },
    "angle": {
        "deg": rf"{_NOT_AN_AMOUNT}deg(rees)?",
        "rad": rf"{_NOT_AN_AMOUNT}rad(ians)?",
    },
    "thrust": {
        "mn": rf"{_NOT_AN_AMOUNT}((?-i:mN)|millinewtons)",
        "n": rf"{_NOT_AN_AMOUNT}newtons|in (?-i:N)",
    },
    "NS": {side: _direction_pattern("lat|latitudes?", side) for side in ("north", "south")},
    "EW": {side: _direction_pattern("lon|longitudes?", side) for side in ("east", "west")},
}


def meanings(words: str) -> Iterator[tuple[str, str, str]]:
    """Yield each statement in a title as its kind, meaning and words: ("time scale", "UTC", "GMT")."""
    words = _STAMP.sub("", words)
    for kind, patterns in _WORDS.items():
        for meaning, pattern in patterns.items():
            if found := re.search(rf"\b(?:{pattern})\b", words, re.IGNORECASE):
                yield kind, meaning, found[0]
    is_ecliptic = "ecliptic" in words.lower()  # which is "of J2000" too
    for word in re.findall(r"\w+", words):
        frame = known_frame(word.upper()) if len(word) > 3 or word.isupper() else None
        if frame and not (is_ecliptic and frame == "j2000"):
            yield "frame", _without_ephemeris(frame), word


def frame_statements(frames: Collection[str]) -> dict[str, set[str]]:
    """The meanings of the kinds "frame" and "axes" that are true of a table in these frames."""
    inertial = ("j2000", "ecliptic", "tod", "mod", "teme")
    return {
        "frame": set(map(_without_ephemeris, frames)),
        "axes": {"inertial" if frame in inertial else "rotating" for frame in frames},
    }


def _without_ephemeris(frame: str) -> str:
    return re.sub(r"-de\d+$", "", frame)


def check_titles(
    path: PathLike, titles: Mapping[int, str], used: Mapping[str, Collection[str]], advice: str
) -> None:
    """Report the titles, keyed by line number, as unused, and warn of any that contradicts `used`.

    `used` holds the conventions with which the table was read, such as {"time scale": {"UTC"}}.
    `advice` says how to make the table follow its title.
    """
    for line, title in titles.items():
        note_unused(
            path, [f"the text {title[:_SHOWN_CHARACTERS]!r} on line {line}"], descriptive=True
        )
        differing = [
            (repr(words), " and ".join(sorted(used[kind])))
            for kind, meaning, words in meanings(title)
            if used.get(kind) and meaning not in used[kind]
        ]
        if differing:
            said, taken = (", ".join(dict.fromkeys(each)) for each in zip(*differing, strict=True))
            warn(
                f"{path}, line {line} says {said}, but Perilune takes no conventions from titles "
                f"or comments, and the table is read as {taken}; if the line is right, {advice}, "
                "and otherwise remove it"
            )
