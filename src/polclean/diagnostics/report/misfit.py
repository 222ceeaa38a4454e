"""The report's section on how far the visibilities are from the model, and where."""

from typing import Any

from matplotlib.figure import Figure

from polclean.diagnostics.figures.page import Block, Picture, Table
from polclean.diagnostics.figures.plotting import BLUE, GREY, new_figure, to_png
from polclean.diagnostics.report.saved_run import FinishedRun, Record

_MOST_LABELS = 32


def section(run: FinishedRun, shown: Record) -> list[Block]:
    """Empty unless the misfit is above the noise, or data have lost weight."""
    blocks: list[Block] = []
    # Channels that were cleaned together have one account, in the first of them.
    nearest = sorted(run.planes, key=lambda record: abs(record["channel"] - shown["channel"]))
    for stokes in ("QU", "I", "V"):
        accounts = (one.get("misfit") or {} for one in nearest if one["stokes"] == stokes)
        if account := next((one for one in accounts if "by_antenna" in one), None):
            caption = (
                f"{stokes}: the rms of the residual visibilities, over their thermal noise. Good "
                "data lie on the dashed line. Data that have lost weight are shown as they were."
            )
            picture = Picture(f"{stokes.lower()}-misfit", to_png(_curves(account)), caption)
            blocks += [_facts(stokes, account), picture]
    return blocks


def _facts(stokes: str, account: Record) -> Table:
    def listed(key: str) -> str | None:
        places = account.get(key) or ()
        return "\n".join(f"{one['name']} ({one['part']:.0%})" for one in places) or None

    lost = account["weight_lost"]
    return Table.of(
        {
            f"σ of {stokes}": f"{account['excess']:.2g} times the thermal one",
            "The excess comes from": listed("causes"),
            "Weight lost": f"{100 * lost:.2g}%" if lost else None,
            "Lost by": listed("lost_by"),
            "Single samples left out": account["spikes"] or None,
        }
    )


def _curves(account: Record) -> Figure:
    figure = new_figure(3.2)
    row: Any = figure.subplots(1, 3, sharey=True)
    antennas, times, channels = (account[f"by_{x}"] for x in ("antenna", "time", "frequency"))
    names, levels = antennas["name"], antennas["rms"]
    row[0].plot(levels, "o", color=BLUE, ms=4)
    labelled = sorted(range(len(names)), key=lambda n: -levels[n])
    labelled = labelled if len(names) <= _MOST_LABELS else labelled[:1]
    row[0].set_xticks(labelled, [names[n] for n in labelled], rotation=90, size=7, parse_math=False)
    row[0].set(xlabel="Antenna", ylabel="Misfit over the noise")
    day = int(times["mjd"][0])
    row[1].plot([24 * (mjd - day) for mjd in times["mjd"]], times["rms"], "o", color=BLUE, ms=3)
    row[1].set(xlabel=f"Hours from MJD {day}")
    row[2].plot([hz / 1e9 for hz in channels["hz"]], channels["rms"], "o", color=BLUE, ms=3)
    row[2].set(xlabel="Frequency (GHz)")
    for axes in row:
        axes.axhline(1, color=GREY, ls="--", lw=1)
    row[0].set_ylim(bottom=0)
    return figure
