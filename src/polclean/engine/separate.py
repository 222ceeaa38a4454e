"""Standard CLEAN: Q and U go through the same loops as two real images."""

import math
from dataclasses import replace

import numpy as np

from polclean.engine.array_checks import image_like
from polclean.engine.interface import Array, CleanResult, Observation, StokesPsfs, StopReason
from polclean.engine.storage import Storage

#: Of two reasons to stop, the earlier one here is reported.
_GRAVITY: tuple[StopReason, ...] = (
    "diverged",
    "stalled",
    "niter",
    "threshold",
    "empty_mask",
    "blank",
)


def split(data: Observation) -> list[Observation]:
    """Q and U, blanked wherever either is. A real image is left whole."""
    if data.dirty.dtype.kind != "c":
        return [data]
    start = data.start_model
    if start is not None:
        start = image_like(start, data.dirty.shape, "start model")
    blanked = np.isnan(data.dirty)
    psfs = (data.psf.q, data.psf.u) if isinstance(data.psf, StokesPsfs) else (data.psf,) * 2
    return [
        replace(
            data,
            psf=psf,
            dirty=np.where(blanked, np.nan, part(data.dirty)).astype(data.dirty.real.dtype),
            start_model=None if start is None else part(start),
        )
        for part, psf in zip((np.real, np.imag), psfs, strict=True)
    ]


def combine(q: CleanResult, u: CleanResult, storage: Storage) -> CleanResult:
    """One result for both. Iterations add; the threshold and the peak are the larger of the two."""

    def joined(real: Array, imaginary: Array) -> Array:
        image = storage.zeros(real.shape, np.result_type(real, np.complex64))
        image.real, image.imag = real, imaginary
        return image

    later = [replace(point, iterations=point.iterations + q.iterations) for point in u.history]
    result = CleanResult(
        model=joined(q.model, u.model),
        residual=joined(q.residual, u.residual),
        mask=np.logical_and(q.mask, u.mask, out=storage.zeros(q.mask.shape, bool)),
        iterations=q.iterations + u.iterations,
        stop_reason=min(q.stop_reason, u.stop_reason, key=_GRAVITY.index),
        noise=math.hypot(q.noise, u.noise) / math.sqrt(2),
        threshold=max(q.threshold, u.threshold),
        peak_residual=max(q.peak_residual, u.peak_residual),
        choice=q.choice,
        history=q.history + later,
        warnings=list(dict.fromkeys(q.warnings + u.warnings)),
        parts=(q, u),
    )
    storage.release()
    return result
