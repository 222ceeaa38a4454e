"""Telling UVFITS from other files, by content."""

from pathlib import Path

from polclean.visibilities.uvfits.extensions import Header, extensions


def is_uvfits(path: Path) -> bool:
    """Whether this holds random groups or a uv table. It may still be damaged."""
    try:
        with path.open("rb") as file:
            if file.read(6) != b"SIMPLE":
                return False
            file.seek(0)
            primary = Header(file)
            # AIPS's signature for a uv table is there even if the file is cut before the table.
            if primary.text("GROUPS") == "T" or primary.text("NAXIS1") == "777777701":
                return True
            return primary.end == primary.offset and any(
                map(is_uv_table, extensions(file, primary))
            )
    except (OSError, EOFError, ValueError):
        return False


def is_uv_table(header: Header) -> bool:
    return header.text("EXTNAME") == "AIPS UV"
