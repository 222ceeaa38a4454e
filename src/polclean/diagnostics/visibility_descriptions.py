"""`polclean info`: what polclean makes of a measurement set or a UVFITS file."""

import math
from typing import Any

from polclean.errors import InputError
from polclean.settings.quantities import format_angle
from polclean.settings.visibilities import ImagingSettings
from polclean.visibilities import Coverage, Selection, choose_grid, open_visibilities
from polclean.visibilities.rows import Field, VisibilityFile

#: Choosing a grid reads a field's data, which is not done for a mosaic's every pointing.
_MOST_FIELDS = 8
_MOST_LINES = 64
_FORMATS = {"ms": "measurement set", "uvfits": "UVFITS"}


def visibility_facts(path: str) -> dict[str, Any]:
    file = open_visibilities(path)
    return {
        "path": str(file.path),
        "format": file.format,
        "rows": file.row_count,
        "telescope": file.telescope,
        "data_columns": file.columns,
        "windows": [
            {
                "number": window.number,
                "channels": len(window.frequencies),
                "frequencies_hz": [*window.frequencies[:1], *window.frequencies[-1:]],
                "correlations": window.correlations,
            }
            for window in file.windows
        ],
        "conventions": list(file.notes),
        "warnings": list(file.warnings),
        "fields": [
            {
                "number": field.number,
                "name": field.name,
                "coordinates": field.frame,
                "direction_deg": field.direction,
            }
            | (_imaging(file, field) if len(file.fields) <= _MOST_FIELDS else {})
            for field in file.fields
        ],
    }


def _imaging(file: VisibilityFile, field: Field) -> dict[str, Any]:
    """What a run on this field would choose, or why there could be none."""
    settings = ImagingSettings(field=str(field.number))
    try:
        selection = Selection([file.path], settings)
        coverage = Coverage.of(selection)
        grid = choose_grid(selection, settings, coverage)
    except InputError as error:
        return {"refusal": str(error)}
    return {
        "visibilities": coverage.samples,
        "baselines_wavelengths": [coverage.shortest, coverage.longest],
        "size": grid.shape[0],
        "cell_arcsec": math.degrees(grid.cell) * 3600,
    }


def visibility_rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    """Return labels and their texts."""
    columns = [f"{name} (the default)" for name in facts["data_columns"][:1]]
    rows = [
        ("format", f"{_FORMATS[facts['format']]} of {facts['rows']:,} rows"),
        ("telescope", facts["telescope"]),
        ("columns", ", ".join(columns + facts["data_columns"][1:])),
    ]
    for window in facts["windows"][:_MOST_LINES]:
        ends = dict.fromkeys(f"{(hz or 0) / 1e6:.7g}" for hz in window["frequencies_hz"])
        count, held = window["channels"], " ".join(window["correlations"])
        text = f"{count} channel{'s' * (count != 1)} at {' to '.join(ends)} MHz; {held}"
        rows.append((f"window {window['number']}", text))
    for field in facts["fields"][:_MOST_LINES]:
        place = ", ".join(f"{angle or 0:.9g}" for angle in field["direction_deg"])
        rows.append(
            (
                f"field {field['number']}",
                f"{field['name']} at ({place}) deg, {field['coordinates']}",
            )
        )
        if "size" in field:
            low, high = field["baselines_wavelengths"]
            cell = format_angle(field["cell_arcsec"] / 3600).replace(" ", "")
            rows.append(
                (
                    "  usable",
                    f"{field['visibilities']:,} visibilities, from {low:.3g} to {high:.3g} λ",
                )
            )
            rows.append(("  image", f"--size {field['size']} --cell {cell}"))
        rows.append(("  refused", field.get("refusal", "")))
    if max(len(facts["windows"]), len(facts["fields"])) > _MOST_LINES:
        rows.append(("and more", "--json lists every window and field"))
    rows += [("convention", note) for note in facts["conventions"]]
    return rows + [("warning", warning) for warning in facts["warnings"]]
