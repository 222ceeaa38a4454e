"""Write the files that derive from polclean.settings: python docs/generate.py"""

import textwrap
from collections.abc import Iterable
from pathlib import Path

import yaml

from polclean.cli import cab
from polclean.cli.flags import GROUPS
from polclean.settings import CleanSettings, RunSettings
from polclean.settings.declaring import Parameter
from polclean_casa import polclean, polclean_tclean

ROOT = Path(__file__).resolve().parents[1]
NOTICE = "Generated from src/polclean/settings/ by `python docs/generate.py`. Do not edit."
KINDS = {
    "bool": "true or false",
    "int": "integer",
    "float": "number",
    "flux": "flux",
    "floats": "numbers",
    "str": "text",
    "path": "path",
    "paths": "paths",
}
INTRODUCTION = """\
# Parameters

Each parameter has one name in `polclean.run`, in a config file and in the
[Stimela cab](pipelines.md). The option of `polclean run` is that name with hyphens, and a switch
has a `--no-` form. Those marked † are also keywords of
`polclean.clean`, which takes `mask`, `noise_map` and `start_model` as arrays.

A flux is a number in Jy, or has a unit: `0.2mJy`, `35uJy/beam`. σ is the noise of Q or U alone.
The [CASA tasks](casa.md) have the same names, unless the last column gives another."""


def stimela_yml() -> str:
    text = yaml.safe_dump(cab.definition(), sort_keys=False, width=100)
    return f"# {NOTICE}\n{text}"


def parameters_md() -> str:
    declared = RunSettings.parameters().values()
    casa = {argument.key: name for name, argument in polclean.arguments.items()}
    lines = [f"<!-- {NOTICE} -->", INTRODUCTION]
    for group in dict.fromkeys((*GROUPS, *(one.group for one in declared))):
        members = [one for one in declared if one.group == group]
        members.sort(key=lambda one: (one.kind != "paths", one.name in CleanSettings.parameters()))
        rows = [_row(one, casa.get(one.name)) for one in members]
        lines += _table(group.capitalize(), ("name", "values", "default", "meaning", "CASA"), rows)
    own = [a for a in polclean.arguments.values() if a.key not in RunSettings.parameters()]
    major = [a for name, a in polclean_tclean.arguments.items() if name not in polclean.arguments]
    rows = [(f"`{a.name}`", f"`{a.default!r}`", a.help) for a in own]
    lines += _table("Only in the CASA tasks", ("name", "default", "meaning"), rows)
    lines += _names("Only in polclean_tclean", "These are tclean's", (a.name for a in major))
    schema = cab.definition()["cabs"]["polclean"]
    inputs = {k: v for k, v in schema["inputs"].items() if k not in RunSettings.parameters()}
    rows = [(f"`{name}`", entry["info"]) for name, entry in inputs.items()]
    lines += _table("Only in the cab", ("name", "meaning"), rows)
    lines += _names("The cab's outputs", "`stimela doc` describes each", schema["outputs"])
    return "\n".join(lines) + "\n"


def _row(one: Parameter, casa: str | None) -> tuple[str, ...]:
    dagger = " †" * (one.name in CleanSettings.parameters())
    values = ", ".join(f"`{choice}`" for choice in one.choices) or KINDS[one.kind]
    values += f" in {one.within}" * bool(one.within) + f", {one.unit}" * bool(one.unit)
    default = one.unset or "none"
    if one.default is not None:
        default = f"`{str(one.default).lower() if one.kind == 'bool' else one.default}`"
    in_casa = "" if casa == one.name else f"`{casa}`" if casa else "none"
    return f"`{one.name}`{dagger}", values, default, one.help, in_casa


def _names(title: str, words: str, names: Iterable[str]) -> list[str]:
    listed = ", ".join(f"`{name}`" for name in names)
    return ["", f"## {title}", "", *textwrap.wrap(f"{words}: {listed}.", 110)]


def _table(title: str, heads: tuple[str, ...], rows: list[tuple[str, ...]]) -> list[str]:
    def line(cells: tuple[str, ...]) -> str:
        return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"

    return ["", f"## {title}", "", line(heads), "|" + "---|" * len(heads), *map(line, rows)]


FILES = {"src/polclean/stimela.yml": stimela_yml, "docs/parameters.md": parameters_md}

if __name__ == "__main__":
    for name, contents in FILES.items():
        (ROOT / name).write_text(contents(), encoding="utf-8")
        print(f"Wrote {name}")
