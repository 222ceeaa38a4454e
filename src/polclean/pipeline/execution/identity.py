"""What a run's products depend on, and whether a run by any version was this same run."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from polclean import __version__
from polclean.pipeline.products.records import strict
from polclean.settings import OPERATIONAL, RunSettings, Settings

_VERSION = "polclean's version"
#: The defaults that each release had and this one has not. What a release stored does not say
#: whether a value was given, so it stands both for itself and for today's default.
FORMER_DEFAULTS: dict[str, dict[str, Any]] = {
    "0.1.0": {"normalisation": "flat-sky"},
    "0.2.0": {"faraday": False, "channels_out": 1},
}


@dataclass(frozen=True)
class Identity:
    version: str
    #: Those that can change a pixel, as strict JSON.
    settings: dict[str, Any]
    #: By absolute path. A file is known by its size and time of change.
    stamps: dict[str, str]

    @classmethod
    def of(cls, settings: Settings, paths: Iterable[str]) -> "Identity":
        values = {k: strict(v) for k, v in settings.keywords().items() if k not in OPERATIONAL}
        return cls(__version__, values, {path: _stamp(Path(path)) for path in paths})

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Identity":
        """The inverse of `record`."""
        settings = {name: value for name, value in record.items() if name.isidentifier()}
        stamps = {path: record[path] for path in record.keys() - settings.keys() - {_VERSION}}
        return cls(str(record.get(_VERSION)), settings, stamps)

    def record(self) -> dict[str, Any]:
        """Releases have stored this and its digest, so neither may change its form."""
        return {_VERSION: self.version, **self.settings, **self.stamps}

    @property
    def fingerprint(self) -> str:
        return _digest(self.record())

    def changes_since(self, earlier: "Identity") -> list[str]:
        """Return the settings and files that make this another run than `earlier`."""
        now, then = self._spelled_by(earlier.version, earlier.settings).record(), earlier.record()
        changed = [key for key in now | then if now.get(key, ...) != then.get(key, ...)]
        return [f"`{key}`" if key.isidentifier() else key for key in changed]

    def made(self, summary: dict[str, Any]) -> bool:
        """Whether `summary` is of this run. It holds only a digest of the inputs' stamps."""
        if not isinstance(stored := summary.get("settings"), dict):
            return False
        as_then = self._spelled_by(str(summary.get("polclean_version")), stored)
        return as_then.fingerprint == summary.get("fingerprint")

    def _spelled_by(self, version: str, stored: dict[str, Any]) -> "Identity":
        """Return this run as it would have been recorded by the version that wrote `stored`.

        A setting that came later is left out while it is at its default.
        """
        former, settings = FORMER_DEFAULTS.get(version, {}), dict(self.settings)
        for name, declared in (RunSettings.parameters() | Settings.parameters()).items():
            if settings.get(name, ...) != strict(declared.default):
                continue
            if name not in stored:
                del settings[name]
            elif name in former:
                settings[name] = former[name]
        return Identity(version, settings, self.stamps)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _stamp(path: Path) -> str:
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    # Merely reading a CASA image touches its lock file.
    found = [(file, file.stat()) for file in files if file.is_file() and file.name != "table.lock"]
    return _digest([(str(file), status.st_size, status.st_mtime_ns) for file, status in found])
