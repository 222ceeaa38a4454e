"""The part of Stokes I that leaks into P, over the image and the band: fitted, or measured."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from polclean.engine.interface import Array
from polclean.engine.leakage import terms
from polclean.errors import InputError
from polclean.images import Header
from polclean.pipeline.inputs.sources import Reader, Source
from polclean.telescopes.footprint import Footprint
from polclean.visibilities.imaging import Leaked, Prediction

#: Pixels that are worked on together.
_TOGETHER = 1 << 16
#: A part of I is below this. An image with a larger median is in per cent, or in Jy.
_LARGEST = 0.3


class Pattern(ABC):
    @abstractmethod
    def at(self, y: Array, x: Array, hz: float) -> Array:
        """Q + iU over I. It is NaN where it is not known."""

    def error_at(self, y: Array, x: Array, hz: float) -> Array:
        """The σ of its real part."""
        return np.zeros(len(y))

    def of(self, total: Array, hz: float) -> Array:
        """What an image of I leaks."""
        return np.nan_to_num(self._times(self.at, total, hz, np.complex64), copy=False)

    def added_to(self, model: Prediction, total: Array, hz: float) -> Prediction:
        """A model of P, with what an image of I leaks."""
        return replace(model, image=model.image + self.of(total, hz))

    def error_of(self, total: Array, hz: float) -> Array:
        return np.abs(self._times(self.error_at, total, hz, np.float32))

    def image(self, shape: tuple[int, int], hz: float) -> Array:
        return self._times(self.at, np.ones(shape, np.float32), hz, np.complex64)

    @staticmethod
    def _times(function: Any, total: Array, hz: float, dtype: type) -> Array:
        out = np.zeros(total.shape, np.result_type(total, dtype))
        pixels = np.flatnonzero(np.nan_to_num(total))
        for at in (pixels[n : n + _TOGETHER] for n in range(0, len(pixels), _TOGETHER)):
            out.put(at, total.take(at) * function(*np.divmod(at, total.shape[1]), hz))
        return out


@dataclass(frozen=True)
class Terms:
    """The terms on an image. In a mosaic each is the weighted mean of the pointings'."""

    footprint: Footprint
    powers: Sequence[terms.Powers]
    #: The distance in arcmin at which |z| is 1, at the frequency `reference` in Hz.
    radius: float
    reference: float

    def at(self, y: Array, x: Array, hz: float) -> Array:
        weights = self.footprint.beams_at(y, x, [hz]) ** 2
        weights /= np.maximum(weights.sum(axis=0), 1e-30)
        total = np.zeros((len(y), len(self.powers) + 1), complex)
        for number, weight in enumerate(weights):
            at = np.flatnonzero(weight > 1e-4)
            total[at] += weight[at, None] * self.in_pointing(number, y[at], x[at], hz)
        return total

    def in_pointing(self, number: int, y: Array, x: Array, hz: float) -> Array:
        z = self.footprint.aims[number].offsets(y, x) * (hz / self.reference / self.radius)
        return terms.values(self.powers, z, math.log(hz / self.reference))


@dataclass(frozen=True)
class Fitted(Pattern):
    terms: Terms
    coefficients: Array
    covariance: Array
    scatter: float

    @classmethod
    def of_account(cls, account: Mapping[str, Any], footprint: Footprint) -> "Fitted":
        powers = [tuple(one) for one in account["powers"]]
        own = Terms(footprint, powers, account["radius_arcmin"], account["reference_hz"])
        found, errors = (np.array(account[key]) @ [1, 1j] for key in ("coefficients", "covariance"))
        return cls(own, found, errors, account["scatter"])

    def account(self) -> dict[str, Any]:
        return {
            "powers": list(self.terms.powers),
            "radius_arcmin": self.terms.radius,
            "reference_hz": self.terms.reference,
            "coefficients": np.stack([self.coefficients.real, self.coefficients.imag], -1),
            "covariance": np.stack([self.covariance.real, self.covariance.imag], -1),
            "scatter": self.scatter,
        }

    def at(self, y: Array, x: Array, hz: float) -> Array:
        return self.terms.at(y, x, hz)[:, :-1] @ self.coefficients

    def added_to(self, model: Prediction, total: Array, hz: float) -> Prediction:
        if not self.terms.footprint.is_mosaic:
            return super().added_to(model, total, hz)
        return replace(model, leaked=Leaked(total, partial(self._in_pointing, hz)))

    def _in_pointing(self, hz: float, number: int, y: Array, x: Array) -> Array:
        return self.terms.in_pointing(number, y, x, hz)[:, :-1] @ self.coefficients

    def error_at(self, y: Array, x: Array, hz: float) -> Array:
        values, missed = np.split(self.terms.at(y, x, hz), [-1], axis=1)
        variance = ((values @ self.covariance) * values.conj()).sum(axis=1).real
        return np.sqrt((np.maximum(variance, 0) + np.abs(self.scatter * missed[:, 0]) ** 2) / 2)


@dataclass(frozen=True, eq=False)
class Measured(Pattern):
    """Images on any grid. Beyond their frequencies, they shrink as a beam does."""

    sources: Mapping[str, Source]
    #: That of the run's images.
    header: Header
    footprint: Footprint

    def check(self) -> None:
        q, u = (self.sources[name] for name in "QU")
        if q.header.nchan != u.header.nchan or q.header.shape != u.header.shape:
            raise InputError(f"{q.name} and {u.name} differ in size. Give both on one grid.")
        if q.header.nchan > 1 and q.header.frequencies is None:
            raise InputError(f"{q.name} is a cube without frequencies. Put them in its header.")
        y, x = np.mgrid[0 : self.header.shape[0] - 1 : 32j, 0 : self.header.shape[1] - 1 : 32j]
        found = np.abs(self._on_plane(q.header.nchan // 2, y.ravel(), x.ravel()))
        if np.isnan(found).all():
            raise InputError(f"{q.name} has no value on the image. Check its coordinates.")
        if (median := np.nanmedian(found)) > _LARGEST:
            raise InputError(
                f"{q.name} and {u.name} have a median of {median:.3g}. `leakage` takes parts of "
                "Stokes I, such as 0.01 for 1%."
            )

    def at(self, y: Array, x: Array, hz: float) -> Array:
        own = self.sources["Q"].header.frequencies
        if own is None or not hz:
            return self._on_plane(0, y, x)
        order = np.argsort(own)
        if not self.footprint.is_mosaic and (scale := hz / np.clip(hz, *own[order[[0, -1]]])) != 1:
            middle, ends = self.footprint.aims[0].place, np.subtract(self.header.shape, 1)
            far = [m + (v - m) * scale for v, m in zip((y, x), middle, strict=True)]
            nearest = int(order[-1 if scale > 1 else 0])
            found = self._on_plane(nearest, *far)
            # Where that leaves the images, their edge has to do.
            if (lost := np.isnan(found)).any():
                edge = (v[lost].clip(0, end) for v, end in zip(far, ends, strict=True))
                found[lost] = self._on_plane(nearest, *edge)
                found[lost] = np.where(
                    np.isnan(found[lost]), self._on_plane(nearest, y[lost], x[lost]), found[lost]
                )
            return found
        below, part = divmod(float(np.interp(hz, own[order], np.arange(len(own)))), 1)
        found = self._on_plane(int(order[int(below)]), y, x)
        if part:
            found += part * (self._on_plane(int(order[int(below) + 1]), y, x) - found)
        return found

    def _on_plane(self, channel: int, y: Array, x: Array) -> Array:
        from scipy.ndimage import map_coordinates

        own = self.sources["Q"]
        if own.has_sky and own.header.sky != self.header.sky:
            x, y = own.header.wcs.world_to_pixel(self.header.wcs.pixel_to_world(x, y))
        places = np.nan_to_num([y, x], nan=-9)
        is_inside = (
            np.abs(2 * places.T - np.subtract(own.header.shape, 1)) <= own.header.shape
        ).all(axis=1)
        found = map_coordinates(self._planes(channel), places, order=1, mode="nearest")
        return np.where(is_inside, found, np.nan)

    @cached_property
    def _planes(self) -> Any:
        @lru_cache(2)
        def read(channel: int) -> Array:
            with Reader() as reader:
                return reader.compose(self.sources, channel, "QU")

        return read
