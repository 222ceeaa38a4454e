"""Record a release's interface and a sample of what it stores, with that release installed:

    python tests/releases/record.py

It writes VERSION.json and VERSION.tar.xz beside itself. Neither is ever edited.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import json
import logging
import os
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import yaml

import polclean
import polclean_casa
from polclean.cli import build_parser
from polclean.diagnostics.simulate import simulate
from polclean.pipeline.execution import interim
from polclean.settings import CommandSettings

#: A run stores absolute paths. Under this name they hold wherever the sample is unpacked.
HERE = "/proc/self/cwd"
RUN = {"image": f"{HERE}/cube", "algorithm": "hogbom", "rmtools": True}
TASK = {"imagename": f"{HERE}/cube", "deconvolver": "hogbom", "threshold": "0.5mJy"}
#: Runs that are stored finished, as NAME, and interrupted, as NAME-interrupted. From 0.2.0 on.
LATER_RUNS = {
    "uvfits": {"vis": f"{HERE}/as-uvfits.uvfits", "size": "32", "channels_out": 3, "stokes": "IQU"},
    "ms": {"vis": f"{HERE}/as-ms.ms", "size": "32", "channels_out": 3, "save_model": True},
    "faraday": {"image": f"{HERE}/band", "faraday": True, "maps": "all"},
    "faraday-vis": {
        "vis": f"{HERE}/as-uvfits.uvfits",
        "size": "32",
        "channels_out": 8,
        "faraday": True,
    },
}

_WHOLE = ("", ".engine", ".images", ".pipeline")
_NAMED = {
    ".settings": "ALGORITHMS DEFAULT_NSIGMA DEFAULT_GAIN DEFAULT_CLIP REFIT_CYCLES OPERATIONAL "
    "CleanSettings Settings CommandSettings",
    ".cli": "main",
    ".diagnostics.report": "write_report paper_figure",
    ".diagnostics.rotation_test": "rotation_test",
    ".diagnostics.simulate": "simulate",
    ".diagnostics.suite": "suite model_error",
    "_casa": "polclean polclean_tclean",
}


def interface():
    """Return all that a program can have been written against, in JSON's types."""
    names = {m: importlib.import_module(f"polclean{m}").__all__ for m in _WHOLE}
    names |= {module: text.split() for module, text in _NAMED.items()}
    python = {}
    for module, members in names.items():
        for name in members:
            value = getattr(importlib.import_module(f"polclean{module}"), name)
            python |= _signatures(f"polclean{module}.{name}", value)
    (commands,) = [a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)]
    cab = yaml.safe_load(Path(polclean.__file__).with_name("stimela.yml").read_text())
    cab = cab["cabs"]["polclean"]
    return {
        "python": python,
        "flags": {
            name: sorted(flag for action in parser._actions for flag in action.option_strings)
            for name, parser in commands.choices.items()
        },
        "defaults": CommandSettings().keywords(),
        "choices": {
            k: list(p.choices) for k, p in CommandSettings.parameters().items() if p.choices
        },
        "cab": {
            "command": [cab["command"]],
            "inputs": [*cab["inputs"]],
            "outputs": [*cab["outputs"]],
        },
    }


def _signatures(name, value):
    """Map it and its public members to their parameters: "name", "name=" if optional, "*name="."""
    found = {name: []}
    if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
        for one in inspect.signature(value).parameters.values():
            stars = {one.KEYWORD_ONLY: "*", one.VAR_POSITIONAL: "**", one.VAR_KEYWORD: "***"}
            optional = one.default is not one.empty or "VAR" in one.kind.name
            found[name].append(stars.get(one.kind, "") + one.name + "=" * optional)
    if inspect.isclass(value) and not issubclass(value, Exception):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        for member in {*dir(value), *(field.name for field in fields)} - {*dir(tuple)}:
            method = getattr(value, member, None)
            if not member.startswith("_"):
                found |= _signatures(f"{name}.{member}", method if inspect.isroutine(method) else 0)
    return found


def _store():
    simulate(out=f"{HERE}/cube", sky="points", size=32, channels=3, snr=30, quiet=True)
    small = {"sky": "points", "size": 32, "channels": 8, "snr": 30, "quiet": True}
    simulate(out=f"{HERE}/band", **small)
    for format in ("uvfits", "ms"):
        simulate(out=f"{HERE}/as-{format}", visibilities=format, scans=5, **small)
    for path in Path().glob("as-*.fits"):
        path.unlink()
    for path in Path().rglob("*"):
        os.utime(path, (1e9, 1e9))  # A run knows its inputs by their times.
    polclean.run(**RUN, out=f"{HERE}/finished")
    for format in ("casa", "miriad"):
        polclean.run(**RUN | {"rmtools": False}, out=f"{HERE}/{format}", format=format)
    polclean_casa.polclean(**TASK, outprefix=f"{HERE}/task")

    def interrupt(level, line):
        if line.startswith("Channel 1"):
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        polclean.run(**RUN, out=f"{HERE}/interrupted", log=interrupt)
    with contextlib.suppress(KeyboardInterrupt), _logging_to(interrupt):
        polclean_casa.polclean(**TASK, outprefix=f"{HERE}/task-interrupted")
    globals().update(TASK, outprefix=f"{HERE}/again")  # The shell's variables.
    polclean_casa.polclean.tput()
    for name, keywords in LATER_RUNS.items():
        polclean.run(**keywords, out=f"{HERE}/{name}")
        _interrupt(keywords, f"{HERE}/{name}-interrupted")


def _interrupt(keywords, out):
    """Stop as soon as the run has saved something to go on from."""

    def watch(state):
        if any(Path(f"{out}.partial/saved").glob("*/*.npz")):
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt), mock.patch.object(interim, "_LEAST_SECONDS", 0):
        polclean.run(**keywords, out=out, progress=watch, workers=1)


@contextlib.contextmanager
def _logging_to(log):
    handler, logger = logging.Handler(), logging.getLogger("polclean")
    handler.emit = lambda record: log(record.levelno, record.getMessage())
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def _anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


if __name__ == "__main__":
    stem = Path(__file__).resolve().with_name(polclean.__version__)
    sections = [
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(rows.items()))
        + "\n}"
        for title, rows in interface().items()
    ]
    Path(f"{stem}.json").write_text("{" + ",\n".join(sections) + "}\n")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        _store()
        with tarfile.open(f"{stem}.tar.xz", "w:xz") as archive:
            archive.add(".", filter=_anonymous)
