"""What a table's titles and comments say of its values. They are never applied, only compared."""

import re
from collections.abc import Collection, Iterator, Mapping

from perilune.formats.file_frames import known_frame
from perilune.notices import note_unused, warn
from perilune.storage import PathLike

_SHOWN = 80  # characters of a title in the list of what is not used
_BODIES = {
    "moon": ("moon|luna|lunar", "seleno"),
    "earth": ("earth", "geo"),
    "sun": ("sun", "helio"),
}
_NOT_AN_AMOUNT = r"(?<![\d'\u2019.])(?<!\d[- ])"  # "34 m dishes" says nothing of a column's unit
# A remark on when the file was made says nothing of the scale of its epochs.
_STAMP = re.compile(r"(?i)\b(generated|created|exported|written|saved)\b.*?\d:\d\d[\d:.]* ?\w*")


def _centre(names: str, prefix: str) -> str:
    return (
        rf"(cent(er|re)(_name| body)?|central body|origin|relative to|about|wrt)\W+(the |is )*"
        rf"({names})(?![- ]?(moon|bary))|(?<!earth-)({names})[- ]cent(e?red|ric)|{prefix}centric"
    )


def _direction(angle: str, side: str) -> str:
    """Neither "west is negative" nor "latitudes south of 80°" gives the positive direction."""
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
        **{body: _centre(*words) for body, words in _BODIES.items()},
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
    "NS": {side: _direction("lat|latitudes?", side) for side in ("north", "south")},
    "EW": {side: _direction("lon|longitudes?", side) for side in ("east", "west")},
}


def meanings(words: str) -> Iterator[tuple[str, str, str]]:
    """Each statement's kind, its meaning, and the words that make it."""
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
    """What reading a table in these frames confirms."""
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
    """List the titles, given by their lines, and warn of those that differ from what was `used`.

    `used` has the meanings with which the table was read, for each kind that applies to it.
    """
    for line, title in titles.items():
        note_unused(path, [f"the text {title[:_SHOWN]!r} on line {line}"], descriptive=True)
        differing = [
            (repr(words), " and ".join(sorted(used[kind])))
            for kind, meaning, words in meanings(title)
            if used.get(kind) and meaning not in used[kind]
        ]
        if differing:
            said, taken = (", ".join(dict.fromkeys(each)) for each in zip(*differing, strict=True))
            warn(
                f"{path}, line {line} says {said}, but titles and comments are not applied, and the "
                f"table is read as {taken}; if the line is right, {advice}, and otherwise remove it"
            )
