"""One image being cleaned: its residual and its model, kept in step through its response."""

import math
from collections.abc import Sequence

import numpy as np

from polclean.engine.array_checks import image_like, working_type
from polclean.engine.instrument.mosaic import make_convolver
from polclean.engine.interface import Array, Observation
from polclean.engine.jit import kernel
from polclean.engine.significance.layer import Layer
from polclean.engine.significance.plane_noise import PlaneNoise
from polclean.engine.sky.components import Components, Drawable
from polclean.engine.sky.journal import Journal
from polclean.engine.workspace import DRAWN, Workspace
from polclean.errors import InputError
from polclean.settings import CleanSettings


class PlaneState(Layer):
    """The state of one channel.

    Fluxes are held in units of `unit`, a power of two near the dirty peak, so that |R|² neither
    overflows nor vanishes and the scaling loses no bit. A real image is held as a complex one.
    """

    noise: PlaneNoise

    def __init__(self, data: Observation, settings: CleanSettings, workspace: Workspace) -> None:
        self.workspace = workspace
        self.warnings: list[str] = []
        self.journal = Journal()
        #: How often the residual has been changed.
        self.changes = 0
        #: The frequency and the bandwidth, in Hz.
        self.channel = data.frequency, data.bandwidth
        self.dof = 2 if data.dirty.dtype.kind == "c" else 1
        self.residual = workspace.storage.zeros(data.dirty.shape, working_type(data.dirty))
        self.model = workspace.storage.zeros(self.shape, self.dtype)
        self.convolver = make_convolver(data.psf, self.shape, self.real, workspace)
        self.psf = self.convolver.psf
        if self.dof == 1 and not isinstance(data.psf, Sequence) and not self.convolver.is_one_psf:
            raise InputError("the PSF of a real image, or of `mode=separate`, must be real")
        if abs(self.psf.original_peak - 1) > 0.01:
            self.warnings.append(f"The PSF's peak is {self.psf.original_peak:.4g}; scaled to 1.")
        self._load(data, settings.input_is_residual)
        self.noise = PlaneNoise(
            self.residual, self.unit, self.blanked, self.psf, data, settings, workspace.storage
        )
        self.allowed = self.noise.weight > 0
        if data.mask is not None:
            mask = image_like(data.mask, self.shape, "mask")
            self.allowed = self.stored(self.allowed & (mask != 0) & (mask == mask))

    def _load(self, data: Observation, input_is_residual: bool) -> None:
        """Fill the residual and the model."""
        self.residual[:] = data.dirty
        finite = np.isfinite(self.residual)
        #: The blanked pixels, if there are any.
        self.blanked = None if finite.all() else self.stored(~finite)
        if self.blanked is not None:
            if infinite := np.count_nonzero(np.isinf(self.residual)):
                self.warnings.append(f"{infinite} infinite pixels were treated as blanked.")
            self.residual[self.blanked] = 0
        values = self.residual.view(self.real)
        exponent = math.frexp(max(float(values.max()), -float(values.min())))[1]
        self.unit = math.ldexp(1.0, exponent)
        _shift(self.residual, -exponent)
        if data.start_model is not None:
            start = image_like(data.start_model, self.shape, "start model")
            if not np.isfinite(start).all():
                if np.isinf(start).any():
                    raise InputError("the start model has infinite pixels")
                start = np.nan_to_num(start)
            if self.dof == 1 and np.iscomplexobj(start):
                raise InputError("the start model is complex, but the image is real")
            self.model[:] = start
            _shift(self.model, -exponent)
            if not input_is_residual and self.model.any():
                self.subtract(self.convolver.convolve(self.model))
            if not (values.max() < 1e12 and values.min() > -1e12):
                raise InputError("the start model is far too bright for this image")

    def correlate(self, image: Array, other: Components | Array) -> tuple[complex, float]:
        """Σ image · conj(other) and Σ |other|², weighted by 1/σ(x,y)²."""
        if isinstance(other, Components):
            weighted = (
                other.flux.astype(complex)
                * self.noise.weight[other.y % len(self.noise.weight), other.x]
            )
            overlap = (image[other.y, other.x] * weighted.conj()).sum()
            real, imaginary, norm = (
                overlap.real,
                overlap.imag,
                (weighted * other.flux.conj()).real.sum(),
            )
        else:
            sums = np.empty((self.shape[0], 3))
            self.workspace.over_rows(_correlate, self.shape, image, other, self.noise.weight, sums)
            real, imaginary, norm = sums.sum(axis=0)
        # A step may turn a response only where turning the model would do the same.
        turns = self.dof == 2 and self.convolver.is_isotropic
        return complex(real, imaginary if turns else 0), float(norm)

    def subtract(self, response: Array, step: complex = 1) -> None:
        """R -= step · D."""
        factor, self.changes = np.array([step], self.dtype), self.changes + 1
        self.workspace.over_rows(_subtract, self.shape, self.residual, response, factor)
        if self.dof == 1:
            self.residual.imag = 0

    def add(self, found: Drawable, step: complex, response: Array) -> None:
        """C += step · found;  R -= step · response."""
        self.subtract(response, step)
        self.record(found.scaled(step))

    def add_components(self, found: Components) -> None:
        """Move components from the residual to the model."""
        self.add(found, 1, self.convolver.convolve(found))

    def draw(self, sources: Sequence[Drawable]) -> Array:
        """Their sum as an image, in scratch memory."""
        image = self.workspace.scratch(DRAWN, self.shape, self.dtype)
        image.fill(0)
        for source in sources:
            source.add_to(image)
        return image

    def respond(self, sources: Sequence[Drawable]) -> Array:
        """The response to their sum, in scratch memory."""
        return self.convolver.convolve(self.draw(sources))

    def record(self, *found: Drawable) -> None:
        """Add to the model what has been subtracted from the residual."""
        for source in found:
            source.add_to(self.model)
            self.journal.record(source)

    def roll_back(self) -> None:
        """Return to the journal's last checkpoint."""
        undone = self.journal.take_back(self.model)
        self.model -= undone
        self.subtract(self.convolver.convolve(undone), -1)

    def return_to(self, model: Array | None) -> None:
        """Go back to an earlier model, or to an empty one."""
        if model is not None:
            self.model -= model
        self.subtract(self.convolver.convolve(self.model), -1)
        self.model[:] = 0 if model is None else model
        self.journal.checkpoint()

    def model_in_jy(self) -> Array:
        model = (self.model if self.dof == 2 else self.model.real) * self.unit
        self.workspace.storage.release()
        return model

    def finish(self) -> tuple[Array, Array]:
        """Return the model and the residual in Jy, of the input's kind. This ends the plane."""
        # The journal's scales refer back to the plane, which would keep its arrays alive.
        self.journal.checkpoint()
        for image in (self.model, self.residual):
            _shift(image, round(math.log2(self.unit)))
        if self.blanked is not None:
            self.residual[self.blanked] = complex(math.nan, math.nan)
        if self.dof == 1:
            return self.stored(self.model.real), self.stored(self.residual.real)
        return self.model, self.residual


def _shift(image: Array, exponent: int) -> None:
    """image *= 2ⁿ, in two steps if 2ⁿ itself may be out of range. NumPy's ldexp is slow."""
    values = image.view(image.real.dtype)
    for part in (exponent,) if abs(exponent) < 100 else (exponent // 2, exponent - exponent // 2):
        values *= 2.0**part


@kernel
def _correlate(
    start: int, stop: int, residual: Array, response: Array, weight: Array, sums: Array
) -> None:
    for y in range(start, stop):
        r, d, w = residual[y], response[y], weight[y % len(weight)]
        real = imaginary = norm = weight.dtype.type(0)
        for x in range(len(w)):
            dq, du = w[x] * d[x].real, w[x] * d[x].imag
            real += r[x].real * dq + r[x].imag * du
            imaginary += r[x].imag * dq - r[x].real * du
            norm += d[x].real * dq + d[x].imag * du
        sums[y, 0], sums[y, 1], sums[y, 2] = real, imaginary, norm


@kernel
def _subtract(start: int, stop: int, image: Array, other: Array, factor: Array) -> None:
    step = factor[0]
    for y in range(start, stop):
        target, source = image[y], other[y]
        for x in range(len(target)):
            target[x] -= step * source[x]
