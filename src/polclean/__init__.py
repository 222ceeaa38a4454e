"""Complex CLEAN: deconvolution of linear polarisation as one image, P = Q + iU.

`clean` works on arrays and `run` on files. Both load on first use, so importing is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from polclean.errors import InputError, PolcleanError

if TYPE_CHECKING:
    from polclean.diagnostics.run_and_report import run
    from polclean.engine import CleanResult, clean, faraday_maps, fit_beam, restore

__version__ = "0.3.0"
__all__ = [
    "CleanResult",
    "InputError",
    "PolcleanError",
    "clean",
    "faraday_maps",
    "fit_beam",
    "restore",
    "run",
]

_HOMES = {
    "CleanResult": "engine",
    "clean": "engine",
    "faraday_maps": "engine",
    "fit_beam": "engine",
    "restore": "engine",
    "run": "diagnostics.run_and_report",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'polclean' has no attribute {name!r}")
    return getattr(import_module(f"polclean.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
