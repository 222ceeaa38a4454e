"""The table of a mosaic's pointings."""

from dataclasses import dataclass

import numpy as np

from polclean.errors import InputError

MAX_POINTINGS = 100_000
_ROW = [("size", ">i4", 2), ("centre", ">f8", 2), ("beam", "S16"), ("rms", ">f4"), ("", "V4")]
_SCANNING_VERSION = 2


@dataclass(frozen=True)
class Field:
    """One pointing. Positions are (longitude, latitude) in degrees."""

    centre: tuple[float, float]
    #: How far its image reaches from the centre, in pixels along x and y.
    half_size: tuple[int, int]
    primary_beam: str
    #: The theoretical noise of its own image.
    rms: float
    #: In an on-the-fly mosaic, the next pointing of the scan.
    heading: tuple[float, float] | None


def parse_mostable(data: bytes) -> list[Field]:
    """Decode the item: a type code, a version, and then a row for each pointing."""
    scanning = int.from_bytes(data[4:8], "big") == _SCANNING_VERSION
    row = np.dtype([*_ROW, ("heading", ">f8", 2)] if scanning else _ROW)
    count, left_over = divmod(len(data) - 8, row.itemsize)
    if left_over or not 1 <= count <= MAX_POINTINGS:
        raise InputError(
            f"its mostable of {len(data)} bytes does not hold 1 to {MAX_POINTINGS} whole "
            "pointings; it is truncated or damaged, so copy or make the image again"
        )
    fields = []
    for number, entry in enumerate(np.frombuffer(data, row, offset=8), 1):
        centre, heading = (
            entry["centre"].tolist(),
            entry["heading"].tolist() if scanning else [0, 0],
        )
        on_sky = all(abs(lon) < 13 and abs(lat) < 1.571 for lon, lat in (centre, heading))
        if not (on_sky and 1e-30 < entry["rms"] < 1e30 and entry["size"].min() > 0):
            raise InputError(
                f"pointing {number} of its mostable has an impossible position, size or noise; "
                "make the mosaic again"
            )
        x, y = ((size - 1) // 2 for size in entry["size"].tolist())
        name = entry["beam"].split(b"\0")[0].decode("latin-1").strip()
        toward = _degrees(heading) if any(heading) else None
        fields.append(Field(_degrees(centre), (x, y), name, float(entry["rms"]), toward))
    return fields


def _degrees(position: list[float]) -> tuple[float, float]:
    return float(np.degrees(position[0])), float(np.degrees(position[1]))
