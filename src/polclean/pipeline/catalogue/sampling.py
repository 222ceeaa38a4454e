"""The spectra of sources and apertures, read from restored channels as the array sees them."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from polclean import engine, images
from polclean.engine import Gaussian
from polclean.engine.interface import Array
from polclean.engine.sky.interpolation import Stencils
from polclean.engine.sources import finding
from polclean.errors import InputError
from polclean.images import Header
from polclean.pipeline.products.cleaned_band import CleanedBand


@dataclass(frozen=True)
class Sampled:
    #: Of type `finding.SOURCE`.
    rows: Array
    #: [channel, (frequency, width)] in Hz. A width that is not known is NaN.
    channels: Array
    #: Each is [channel, row]. Where there are no data, σ is infinite and the value is 0.
    values: Array
    sigma: Array
    #: What `pbcor` divides by.
    gains: Array

    def __getitem__(self, at: Array | slice) -> "Sampled":
        arrays = (one[:, at] for one in (self.values, self.sigma, self.gains))
        return Sampled(self.rows[at], self.channels, *arrays)

    def arrays(self, name: str) -> dict[str, Array]:
        return {f"{name}.{one.name}": getattr(self, one.name) for one in fields(self)}

    @classmethod
    def among(cls, arrays: dict[str, Array], name: str) -> "Sampled | None":
        found = [arrays.get(f"{name}.{one.name}") for one in fields(cls)]
        return None if found[0] is None else cls(*map(np.array, found))

    @property
    def significance(self) -> Array:
        """That of the channels' weighted mean."""
        weights = self.sigma**-2.0
        return (weights * self.values).sum(axis=0) / np.sqrt(weights.sum(axis=0) + 1e-300)

    def deblended(self, beam: Gaussian) -> "Sampled":
        values, sigma = self.values.copy(), self.sigma.copy()
        for at, inverse in finding.deblending(self.rows, beam):
            values[:, at] = values[:, at] @ inverse.T
            sigma[:, at] = sigma[:, at].max(axis=1, keepdims=True) * np.sqrt(np.diag(inverse))
        return Sampled(
            self.rows, self.channels, np.where(np.isinf(sigma), 0, values), sigma, self.gains
        )


@dataclass(frozen=True)
class Sampler:
    rows: Array
    #: A sparse matrix [row, pixel].
    weights: Any
    #: The σ of each row's sum over that of a pixel.
    noise: Array
    interpolates: bool = False

    @classmethod
    def of_sources(cls, rows: Array, shape: tuple[int, int]) -> "Sampler":
        """They interpolate between the pixels."""
        from scipy import sparse

        places, size = np.column_stack([rows["y"], rows["x"]]), Stencils.size
        stencils = Stencils(places, np.ones((1, shape[1]), bool), shape[0])
        y, x = (
            (stencils.corners[:, n, None] + np.arange(size)).clip(0, shape[n] - 1) for n in (0, 1)
        )
        values = stencils.profiles[:, 0, 0, :, None] * stencils.profiles[:, 1, 0, None]
        arrays = (
            values.ravel(),
            (y[..., None] * shape[1] + x[:, None]).ravel(),
            size**2 * np.arange(len(rows) + 1),
        )
        return cls(
            rows,
            sparse.csr_matrix(arrays, (len(rows), shape[0] * shape[1])),
            np.ones(len(rows)),
            True,
        )

    @classmethod
    def of_apertures(cls, text: str, header: Header, beam: Gaussian) -> "Sampler":
        """They give Jy. The noise of pixels is correlated as the beam is."""
        from scipy import ndimage, sparse

        rows, sums, noise = [], [], []
        for mask in apertures(text, header):
            part = mask[ndimage.find_objects(mask.view(np.uint8))[0]].astype(float)
            noise.append(np.sqrt(np.sum(part * engine.restore(part, np.zeros_like(part), beam))))
            y, x = np.nonzero(mask)
            rows.append((y.mean(), x.mean(), 0, 0, 0, len(y) / beam.area, 0, False))
            sums.append(sparse.csr_matrix(mask.reshape(1, -1)) / beam.area)
        return cls(
            np.array(rows, finding.SOURCE), sparse.vstack(sums, "csr"), np.divide(noise, beam.area)
        )

    def read(
        self, image: Array, sigma: Array | float, gain: Array | None
    ) -> tuple[Array, Array, Array]:
        """A sum over the corrected image is multiplied by the gain in its middle."""
        shape, count = image.shape, len(self.rows)
        at = finding.nearest_pixels(self.rows, shape)
        gains = np.ones(count) if gain is None else gain[at]
        if gain is not None:
            # Between pixels, the gain is needed as exactly as the image.
            gains = self.weights @ gain.ravel() if self.interpolates else gains
            with np.errstate(invalid="ignore"):
                image = image / gain
        values = self.weights @ image.ravel() * gains
        noise = np.broadcast_to(sigma, shape)[at] * self.noise
        has_data = np.isfinite(values) & (noise > 0)
        return np.where(has_data, values, 0), np.where(has_data, noise, np.inf), gains


def apertures(text: str, header: Header) -> Iterable[Array]:
    """Yield a mask for each of the user's regions."""
    number = 0
    for number, mask in enumerate(images.region_masks(text, header), 1):
        if not mask.any():
            raise InputError(f"Region {number} of `apertures` has no pixel of the image.")
        yield mask
    if not number:
        raise InputError("`apertures` has no region that includes pixels.")


def check_apertures(text: str | None, header: Header) -> None:
    """Refuse them before the clean, if they will not do."""
    for _ in apertures(text, header) if text else ():
        pass


def channels_of(band: CleanedBand) -> Array:
    return np.array(band.channels, float).reshape(-1, 2)
