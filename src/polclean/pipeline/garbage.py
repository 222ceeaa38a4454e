"""Python paces its collector by the number of objects, so dead planes in a cycle would pile up."""

import gc
import time

#: Collections take at most one part in this many of the time.
_PATIENCE = 40
_due = 0.0


def collect_between_planes(pixels: int) -> None:
    """Collect, unless the planes are tiny or the last collection was a moment ago."""
    global _due
    now = time.monotonic()
    if not _due:
        _due = now  # Nothing has been cleaned yet.
    elif now >= _due and pixels >= 256**2:
        gc.collect()
        _due = now + _PATIENCE * (time.monotonic() - now)
