"""The grammar of a line of CRTF. Every character must be accounted for."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from polclean.errors import InputError

NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_FORMS = {
    "box": "[[x1, y1], [x2, y2]]",
    "centerbox": "[[x, y], [width, height]]",
    "rotbox": "[[x, y], [width, height], angle]",
    "poly": "[[x1, y1], [x2, y2], [x3, y3], ...]",
    "circle": "[[x, y], radius]",
    "annulus": "[[x, y], [inner, outer]]",
    "ellipse": "[[x, y], [major, minor], angle]",
}
_KEYWORDS = (
    "coord frame corr veltype restfreq range linewidth linestyle symsize symthick color font "
    "fontsize fontstyle usetex label labelcolor labelpos labeloff"
)
_START = re.compile(r"([-+]?)\s*([a-z]+)\s*", re.I)
_ITEM = re.compile(r"\s*(?:\[([^][,]*),([^][,]*)\]|([^][,]+))\s*([],])")
_OPTION = re.compile(
    r"""[\s,]*(\w+)\s*=\s*(\[[^]]*\]|"[^"]*"|'[^']*'|[^,=#;[]*?(?=\s*(?:[,#;]|$)|\s+\w+\s*=))"""
)
_LONGEST_OPTIONS = 2000


@dataclass(frozen=True)
class Line:
    #: A shape's name, or "global".
    kind: str
    include: bool
    #: Texts, and pairs of texts.
    values: list[Any]
    options: dict[str, str]


def parse_line(text: str) -> Iterator[Line]:
    """Yield nothing for a comment or an annotation, which by definition selects no pixels."""
    text = text.strip()
    while text and not text.startswith("#") and not re.match(r"ann\s", text, re.I):
        start = _START.match(text)
        kind = start[2].lower() if start else ""
        if not start or kind not in (*_FORMS, "global"):
            raise InputError(
                f"it is not a shape with an area; use {', '.join(_FORMS)}, or remove the line"
            )
        text = text[start.end() :]
        values, text = ([], text) if kind == "global" else _values(kind, text)
        options, text = _options(text)
        yield Line(kind, start[1] != "-", values, options)
        text = text.lstrip("; \t")


def _values(kind: str, text: str) -> tuple[list[Any], str]:
    values: list[Any] = []
    at, closed = 1, False
    while text.startswith("[") and not closed and (item := _ITEM.match(text, at)):
        values.append(item[3].strip() if item[3] else [item[1].strip(), item[2].strip()])
        at, closed = item.end(), item[4] == "]"
    wanted = [bool(item[1]) for item in _ITEM.finditer(_FORMS[kind], 1)]
    if kind == "poly":
        wanted = [True] * max(3, len(values))
    if not closed or [isinstance(value, list) for value in values] != wanted:
        raise InputError(f"it is not of the form {kind}{_FORMS[kind]}")
    return values, text[at:]


def _options(text: str) -> tuple[dict[str, str], str]:
    options, at = {}, 0
    while option := _OPTION.match(text, at, _LONGEST_OPTIONS):
        if option[1].lower() not in _KEYWORDS.split():
            raise InputError(f"{option[1]} is not a CRTF keyword")
        options[option[1].lower()], at = option[2].strip("'\" "), option.end()
    rest = text[at:].lstrip(", \t")
    if rest and rest[0] not in "#;":
        raise InputError(f"{rest[:40]!r} is not a keyword=value; put each shape on its own line")
    return options, rest
