"""The response of a linear mosaic, in which each pointing has its own PSF and primary beam."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from polclean.engine.instrument.convolution import Convolver, PsfConvolver, TwoPartConvolver
from polclean.engine.instrument.psf import Psf, real_parts
from polclean.engine.interface import Array, Pointing, Response, StokesPsfs
from polclean.engine.jit import kernel
from polclean.engine.sky.components import Components
from polclean.engine.storage import stored
from polclean.engine.workspace import Workspace
from polclean.errors import InputError


def make_convolver(
    psf: Response, shape: tuple[int, ...], real: DTypeLike, workspace: Workspace
) -> Convolver:
    """The response of a single field or of a mosaic, on images of `shape`."""
    if isinstance(psf, Sequence) and psf and hasattr(psf[0], "window"):
        return MosaicConvolver(psf, shape, real, workspace)
    first, second = real_parts(psf)
    checked = Psf.of(first, real, shape, workspace.storage)
    if second is None:
        return PsfConvolver(checked, shape, workspace)
    second = stored(checked.alongside(second), workspace.storage)
    return TwoPartConvolver(checked, second, isinstance(psf, StokesPsfs), shape, workspace)


class _Field:
    def __init__(
        self, pointing: Pointing, shape: tuple[int, ...], real: DTypeLike, workspace: Workspace
    ) -> None:
        rows, columns = pointing.window
        self.window = slice(*rows.indices(shape[0])), slice(*columns.indices(shape[1]))
        size = tuple(part.stop - part.start for part in self.window)
        if np.shape(pointing.beam) != size or np.shape(pointing.weight) != size:
            raise InputError(f"a pointing's beam and weight must have its window's shape, {size}")
        self.beam, self.weight = (workspace.storage.zeros(size, real) for _ in range(2))
        self.beam[:], self.weight[:] = np.nan_to_num(pointing.beam), np.nan_to_num(pointing.weight)
        self.convolver = make_convolver(pointing.psf, size, real, workspace)

    def attenuated(self, model: Components | Array) -> Components | Array:
        if not isinstance(model, Components):
            return model[self.window] * self.beam
        seen = model.within(self.window)
        return seen.scaled(self.beam[seen.y, seen.x])


class MosaicConvolver:
    """Σ weight · (psf ⋆ (beam · model)) over the pointings."""

    is_one_psf, is_isotropic = False, True

    def __init__(
        self,
        pointings: Sequence[Pointing],
        shape: tuple[int, ...],
        real: DTypeLike,
        workspace: Workspace,
    ) -> None:
        self._fields = [_Field(p, shape, real, workspace) for p in pointings if np.any(p.weight)]
        if not self._fields:
            raise InputError("no pointing of the mosaic has any weight")
        self._shape = shape
        self._workspace = workspace
        self._dtype = np.result_type(real, np.complex64)
        psfs = [field.convolver.psf for field in self._fields]
        half = max(max(psf.reach[:2]) for psf in psfs), max(max(psf.reach[2:]) for psf in psfs)
        if all(psf.covers(one.beam.shape) for psf, one in zip(psfs, self._fields, strict=True)):
            half = max(half[0], shape[0] - 1), max(half[1], shape[1] - 1)  # No sidelobe is lost.
        self.psf = Psf.of(np.asarray(sum(psf.patch(*half) for psf in psfs) / len(psfs)), real)

    def convolve(self, model: Components | Array) -> Array:
        out = self._workspace.scratch("mosaic", self._shape, self._dtype)
        out[:] = 0
        for field in self._fields:
            seen = field.attenuated(model)
            if len(seen):
                rows, columns = field.window
                response = field.convolver.convolve(seen)
                _add_weighted(out, rows.start, columns.start, field.weight, response)
        return out


@kernel
def _add_weighted(out: Array, top: int, left: int, weight: Array, response: Array) -> None:
    for y in range(len(weight)):
        target, factors, source = out[top + y, left:], weight[y], response[y]
        for x in range(len(factors)):
            target[x] += complex(factors[x] * source[x].real, factors[x] * source[x].imag)
