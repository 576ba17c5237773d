"""Units of time, and the sampling step, as a file states them in words."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxuise.io.files import folded

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SECOND = "(?:s|se[ck]s?|second[eio]?s?|sekunden?|segundos?)"
SPELLINGS = {
    "ns": f"(?:n|nano ?){_SECOND}",
    "us": f"(?:u|μ|mi[ck]ro ?){_SECOND}",
    "ms": f"(?:m|mill?i ?){_SECOND}",
    "s": _SECOND,
    "min": "mins?|minut[eio][ns]?",
    "h": "h|hrs?|hours?|stunden?|heures?|horas?",
    "d": "d|days?|tage?|jours?",
}
_ANY_UNIT = re.compile(
    r"[][()/°%²³^·]|^(milli|kilo|[pnuµμmcdhkg])?([mgavwnkcfjltbωε]|pa|bar|hz|[nw][mh]|rp[ms]|psi"
    r"|lbs?f?|in|ft|ppm|lu?x|(ohm|rad|deg|volt|amp|watt|newton|met[er]|count|strain|cel).*)\d?$",
    re.I,
)
_PER_SECOND = re.compile(r"([kKMG]?)(?i:hz|hertz|sps|(?:s|sa|samples?|scans?) ?/ ?s(?:ec\w*)?|1/s)")
_SAMPLE = r"(?:sampl(?:e|ing)|scan|log(?:ging)?|acquisition|recording|data|abtast)[ _]?"
_STATEMENT = re.compile(
    # A short label starts a line or a cell, so that a heart rate or a flow rate is not one.
    r"(?:(?:^|[\t,;|(]| {2})[ #%@*/\"]*|\b(?=sampl|recorded at|logged at))(?P<whole>"
    rf"(?:(?P<rate>{_SAMPLE}(?:rate|freq\w*)|fs|s_?rate|sfreq)"
    r"|(?P<bare>rate|(?:sampled|recorded|logged) at)"
    rf"|(?:{_SAMPLE}|time[ _]?|x[ _]?)?(?:interval|increment)|(?:{_SAMPLE})(?:period|time)"
    r"|time[ _]?step|delta[ _]?[xt]|dt|ts)"
    r"(?:[ _]?[(\[]?(?P<before>[^\W\d_][\w/]{0,11})[)\]]?)??[ \t:=,;\"]+"
    r"(?P<number>(?:\d+[.,]?\d*|\.\d+)(?:e[-+]?\d\d?)?)(?![-:/.]?\d|e[-+\d])"
    r"(?:(?P<gap>[ \t]*)[(\[]?(?P<after>(?:[^\W\d]|1/)[\w/]*))?)",
    re.I,
)


class Statement(NamedTuple):
    """A step in seconds. Where the file gives it no unit, it may have meant another."""

    text: str
    step: float
    has_unit: bool


def unit_of(text: str) -> str | None:
    """The key of SECONDS that the text spells."""
    text = folded(text).rstrip(".")
    return next((unit for unit, ways in SPELLINGS.items() if re.fullmatch(ways, text)), None)


def is_unit(text: str) -> bool:
    """Whether the text has the look of a unit of any quantity."""
    return bool(_ANY_UNIT.search(text) or unit_of(text))


def stated_steps(lines: Iterable[str]) -> list[Statement]:
    """From the likes of "Sample rate: 2 kHz" and "dt = 200 ms", with tabs between cells."""
    found = []
    for match in (match for line in lines for match in _STATEMENT.finditer(line[:1000])):
        value = float(match["number"].replace(",", "."))
        word, text = match["before"] or match["after"] or "", match["whole"]
        hertz, unit = _PER_SECOND.fullmatch(word), unit_of(word)
        if not (hertz or unit or match["before"]) and "\t" in (match["gap"] or ""):
            word, text = "", text[: text.rindex("\t")]  # the next cell is another matter
        text = " ".join(text.split())
        plain = not re.fullmatch(r"[1-9]\d{0,2},\d{3}", match["number"])  # or thousands
        if not value or (word and not (hertz or unit)):
            continue
        if hertz and (match["rate"] or match["bare"]):
            factor = {"": 1, "K": 1e3, "M": 1e6, "G": 1e9}[hertz[1].upper()]
            found.append(Statement(text, 1 / (value * factor), plain))
        elif not (match["bare"] or hertz):
            step = value * SECONDS[unit] if unit else 1 / value if match["rate"] else value
            found.append(Statement(text, step, plain and bool(unit)))
    return found
