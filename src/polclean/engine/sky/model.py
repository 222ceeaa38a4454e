"""The sky as components with spectra, which can be drawn at any frequency.

With x = ln(ν/ν0), a component adds to the channel at ν

    flux · x^term · exp(alpha x + curvature x²) · exp(2i depth (λ² − λ0²)) · sinc(depth δλ²)

Those of P have depths, and those of Stokes I and V have terms.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from polclean.engine.sky.band import SPEED_OF_LIGHT
from polclean.engine.sky.components import Components
from polclean.engine.sky.interpolation import Stencils
from polclean.engine.sky.smoothing import Smoother
from polclean.engine.storage import Array
from polclean.engine.workspace import Workspace

#: The place and the FWHM are in pixels, and a point's FWHM is 0. The depth is in rad/m², and the
#: flux is Q + iU, I or V in Jy.
COMPONENT = np.dtype(
    [
        *((name, float) for name in ("y", "x", "fwhm", "depth")),
        ("flux", complex),
        ("term", int),
        *((name, float) for name in ("alpha", "curvature")),
    ]
)


@dataclass(frozen=True)
class SkyModel:
    #: Of type `COMPONENT`. What was cleaned in each channel by itself is not among them.
    components: Array
    #: ν0, in Hz.
    reference: float
    #: σ of the band's image, in Jy/beam.
    noise: float

    @classmethod
    def of(cls, columns: Array, reference: float, noise: float) -> "SkyModel":
        """From a table with some of `COMPONENT`'s columns. The others are 0."""
        components = np.zeros(len(columns), COMPONENT)
        for name in set(columns.dtype.names or ()) & set(COMPONENT.names or ()):
            components[name] = columns[name]
        return cls(components, reference, noise)

    @property
    def reference_square(self) -> float:
        """λ0², in m²."""
        return (SPEED_OF_LIGHT / self.reference) ** 2

    def scaled(self, factor: float) -> "SkyModel":
        rows = self.components.copy()
        rows["flux"] *= factor
        return replace(self, components=rows)

    def after(self, earlier: "SkyModel | None") -> "SkyModel":
        """This model on top of an earlier one."""
        if earlier is None:
            return self
        both = earlier.referred_to(self.reference).components, self.components
        return replace(self, components=np.concatenate(both))

    def referred_to(self, hz: float) -> "SkyModel":
        """The same sky, with another ν0."""
        if hz == self.reference:
            return self
        rows, shift = self.components.copy(), math.log(hz / self.reference)
        terms = rows["term"].copy()
        rows["term"] = 0
        rows["flux"] = replace(self, components=rows).fluxes(hz)
        rows["alpha"] += 2 * rows["curvature"] * shift
        parts = []
        for term in range(terms.max(initial=0) + 1):  # (x + shift)^n, by the binomial theorem.
            part, powers = rows[terms >= term], terms[terms >= term]
            ways = np.array([math.comb(n, term) for n in range(terms.max(initial=0) + 1)])
            part["flux"] *= ways[powers] * shift ** (powers - term)
            part["term"] = term
            parts.append(part)
        return replace(self, components=merged(np.concatenate(parts)), reference=hz)

    def fluxes(self, hz: float, width: float = 0.0) -> Array:
        """Each component's flux in a channel of this frequency and width, which are in Hz."""
        rows, x, square = self.components, math.log(hz / self.reference), (SPEED_OF_LIGHT / hz) ** 2
        turn = 2j * rows["depth"] * (square - self.reference_square)
        loss = np.sinc(rows["depth"] * (2 * square * width / hz / np.pi))
        shape = np.exp(x * (rows["alpha"] + x * rows["curvature"]) + turn)
        return rows["flux"] * x ** rows["term"] * shape * loss

    def at_sites(self, hz: float, width: float = 0.0) -> Array:
        """The same, added up over the components that differ only in their spectra."""
        (sites, site_of), fluxes = self._sites, self.fluxes(hz, width)
        real, imaginary = (np.bincount(site_of, p, len(sites)) for p in (fluxes.real, fluxes.imag))
        return real + 1j * imaginary

    def draw(self, at_sites: Array, allowed: Array, dtype: DTypeLike) -> Array:
        """Return an image in Jy/pixel of the sites with these fluxes, cut to what is `allowed`."""
        sites, allowed = self._sites[0], np.ascontiguousarray(allowed, bool)
        image = np.zeros(allowed.shape, np.result_type(dtype, np.complex64))
        fluxes, widths = at_sites.astype(image.dtype), sites[:, 0]
        points = Stencils(sites[widths == 0, 1:], allowed, len(allowed))
        points.draw(fluxes[widths == 0], allowed, image)
        with Workspace(1) as workspace:
            for fwhm in np.unique(widths[widths > 0]).tolist():
                smoother = Smoother(fwhm, allowed.shape, image.real.dtype, workspace)
                y, x = np.rint(sites[widths == fwhm, 1:].T / smoother.step).astype(np.intp)
                smoother.draw(
                    Components(y.copy(), x.copy(), fluxes[widths == fwhm]), allowed, image
                )
        return image if np.dtype(dtype).kind == "c" else image.real.copy()

    @property
    def points(self) -> Array:
        """[point, (y, x)]. They are the first sites."""
        sites = self._sites[0]
        return sites[sites[:, 0] == 0, 1:]

    def added_to(self, model: Array, at_sites: Array) -> Array:
        """Return a model image of this sky, with so much more flux at its sites."""
        return model + self.draw(at_sites, model != 0, model.dtype)

    @cached_property
    def _sites(self) -> tuple[Array, Array]:
        """[site, (fwhm, y, x)] in order, and the site of each component."""
        first, site_of = _alike(self.components, ("fwhm", "y", "x"))
        return np.stack([self.components[name][first] for name in ("fwhm", "y", "x")], 1), site_of


def merged(rows: Array) -> Array:
    """Add up the components that differ only in their flux."""
    first, places = _alike(rows, [name for name in COMPONENT.names or () if name != "flux"])
    distinct, flux = rows[first], np.zeros(len(first), complex)
    np.add.at(flux, places, rows["flux"])
    distinct["flux"] = flux
    return distinct


def _alike(rows: Array, names: Sequence[str]) -> tuple[Array, Array]:
    """One row of each set that agrees in these columns, in their order; and each row's set."""
    order = np.lexsort([rows[name] for name in reversed(names)])
    begins = np.any([np.diff(rows[name][order], prepend=np.nan) != 0 for name in names], axis=0)
    places = np.empty(len(rows), np.intp)
    places[order] = np.cumsum(begins) - 1
    return order[begins], places
