"""How a parameter is declared, converted and checked."""

import dataclasses
import difflib
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from polclean.errors import InputError
from polclean.settings.quantities import parse_flux

Kind = Literal["bool", "int", "float", "flux", "floats", "str", "path", "paths"]
_T = TypeVar("_T", bound="ParameterSet")


@dataclass(frozen=True)
class Parameter:
    """One parameter, with all that the CLI, the CASA task, the cab and the docs say of it."""

    kind: Kind
    help: str
    group: str
    unit: str = ""
    choices: tuple[str, ...] = ()
    #: The allowed range in interval notation, such as "(0, 1]".
    within: str = ""
    #: What happens when the value is None, for the help text.
    unset: str = ""
    #: Raises InputError for a converted value that the other fields cannot rule out.
    check: Callable[[Any], object] | None = None
    #: True for text with parts between commas, which may also be given as a list.
    has_parts: bool = False
    name: str = ""
    default: Any = None

    def convert(self, value: object) -> Any:
        """Return `value` as this parameter's type, or raise an error that names the parameter."""
        if value is None:
            return self.default
        if self.has_parts:
            value = _joined(value)
        try:
            converted = _CONVERTERS[self.kind](value)
            if self.choices:
                converted = _choose(converted, self.choices)
            if self.within:
                for number in converted if isinstance(converted, tuple) else (converted,):
                    _check_range(number, self.within)
            if self.check:
                self.check(converted)
        except InputError as error:
            raise InputError(f"`{self.name}`: {error}") from None
        return converted


def parameter(default: Any, kind: Kind, help: str, group: str, **details: Any) -> Any:
    """Declare a field of a `ParameterSet`."""
    declared = Parameter(kind, help, group, default=default, **details)
    return dataclasses.field(default=default, metadata={"parameter": declared})


@dataclass(frozen=True, kw_only=True)
class ParameterSet:
    """Values that are converted and checked on creation. None always means the default."""

    def __post_init__(self) -> None:
        for name, declared in self.parameters().items():
            object.__setattr__(self, name, declared.convert(getattr(self, name)))

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        """Return the declarations by name, in order."""
        return {
            field.name: dataclasses.replace(field.metadata["parameter"], name=field.name)
            for field in dataclasses.fields(cls)
        }

    @classmethod
    def declaration(cls, name: str) -> Parameter:
        """Return one declaration, answering a misspelt name with the nearest one."""
        known = cls.parameters()
        if name not in known:
            near = difflib.get_close_matches(str(name), known, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise InputError(f"{name!r} is not a parameter.{hint}")
        return known[name]

    @classmethod
    def from_keywords(cls: type[_T], keywords: Mapping[str, object]) -> _T:
        """Build from users' keywords. A misspelt one is an InputError."""
        for name in sorted(keywords.keys() - cls.parameters().keys()):
            cls.declaration(name)
        implied = {k: v for k, v in cls.implied_by(keywords).items() if k in cls.parameters()}
        return cls(**{**keywords, **{k: v for k, v in implied.items() if keywords.get(k) is None}})

    @classmethod
    def implied_by(cls, keywords: Mapping[str, object]) -> dict[str, object]:
        """The values that these keywords give to parameters which they leave open."""
        return {}

    @classmethod
    def from_settings(cls: type[_T], other: "ParameterSet") -> _T:
        """Build from those of `other`'s values that this class has."""
        known = cls.parameters()
        return cls(**{name: value for name, value in other.keywords().items() if name in known})

    def keywords(self) -> dict[str, Any]:
        """Return every value by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def _joined(parts: Any) -> Any:
    """A whole number is a list of one, as a config file gives a single channel."""
    parts = parts.tolist() if hasattr(parts, "tolist") and not hasattr(parts, "unit") else parts
    if isinstance(parts, list | tuple | range):
        return ",".join(map(str, parts))
    return str(parts) if type(parts) is int else parts


def _to_bool(value: object) -> bool:
    text = str(value).strip().lower()
    if text not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise InputError(f"{value!r} is neither true nor false")
    return text in ("true", "yes", "on", "1")


def _to_float(value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{value!r} is not a finite number")
    return number


def _to_int(value: object) -> int:
    number = _to_float(value)
    if not number.is_integer():
        raise InputError(f"{value!r} is not a whole number")
    return int(number)


def _to_floats(value: Any) -> tuple[float, ...]:
    if isinstance(value, str):
        value = value.strip().strip("[]()").replace(",", " ").split()
    is_list = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    numbers = tuple(map(_to_float, value if is_list else [value]))
    if not numbers:
        raise InputError("the list is empty")
    return numbers


def _to_str(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"{value!r} is not text")
    return value.strip()


def _to_path(value: object) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in str(value):
        raise InputError(f"{value!r} is not a path")
    try:
        return os.fsdecode(os.fsencode(value))
    except UnicodeEncodeError:  # From a config file, under a locale that cannot spell it.
        return os.fsdecode(str(value).encode(errors="replace"))


def _to_paths(value: object) -> tuple[str, ...]:
    """Commas separate paths too, unless they are part of the name of a file that exists."""
    paths = map(_to_path, value if isinstance(value, list | tuple) and value else [value])
    parts = ([path] if os.path.lexists(path) else path.split(",") for path in paths)
    return tuple(_to_path(part) for some in parts for part in some)


_CONVERTERS: dict[Kind, Callable[[object], Any]] = {
    "bool": _to_bool,
    "int": _to_int,
    "float": _to_float,
    "flux": parse_flux,
    "floats": _to_floats,
    "str": _to_str,
    "path": _to_path,
    "paths": _to_paths,
}


def _choose(text: str, choices: tuple[str, ...]) -> str:
    for choice in choices:
        if text.lower() == choice.lower():
            return choice
    raise InputError(f"{text!r} is not one of {', '.join(choices)}")


def _check_range(number: float, interval: str) -> None:
    low, high = map(float, interval[1:-1].split(","))
    above = number >= low if interval[0] == "[" else number > low
    below = number <= high if interval[-1] == "]" else number < high
    if not (above and below):
        raise InputError(f"{number:g} is outside the allowed range {interval}")
