"""Who grids the planes of a joined clean."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from polclean.visibilities import Imager, Subband

_T = TypeVar("_T")
_R = TypeVar("_R")
#: Takes the band, and the number of threads.
MakeImager = Callable[[Subband, int], Imager]


class Crew:
    """This process alone. `execution.remote_gridding` has Dask's workers."""

    def imagers(self, make: MakeImager) -> MakeImager:
        """Return what makes the same imagers where they are to work."""
        return make

    def map(self, work: Callable[[_T], _R], planes: Iterable[_T]) -> Iterator[_R]:
        """Yield the results in order. The work may call one plane's imager."""
        return map(work, planes)
