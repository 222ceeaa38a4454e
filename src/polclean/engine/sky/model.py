"""The sky as components with spectra, which can be drawn at any frequency.

With x = ln(ν/ν0), a component adds to the channel at ν

    flux · x^term · exp(alpha x + curvature x²) · exp(2i depth (λ² − λ0²)) · sinc(depth δλ²)

Those of P have depths, and those of Stokes I and V have terms.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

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
        return replace(self, components=_merged(np.concatenate(parts)), reference=hz)

    def fluxes(self, hz: float, width: float = 0.0) -> Array:
        """Each component's flux in a channel of this frequency and width, which are in Hz."""
        rows, x, square = self.components, math.log(hz / self.reference), (SPEED_OF_LIGHT / hz) ** 2
        turn = 2j * rows["depth"] * (square - self.reference_square)
        loss = np.sinc(rows["depth"] * (2 * square * width / hz / np.pi))
        shape = np.exp(x * (rows["alpha"] + x * rows["curvature"]) + turn)
        return rows["flux"] * x ** rows["term"] * shape * loss


class Canvas:
    """Draws a model's components with any fluxes, cut to the pixels that are `allowed`."""

    def __init__(self, sky: SkyModel, allowed: Array) -> None:
        rows, self._allowed = sky.components, np.ascontiguousarray(allowed, bool)
        places = np.stack([rows[name] for name in ("fwhm", "y", "x")], 1)
        #: [site, (fwhm, y, x)], in order. Components that differ only in their spectra share one.
        self._sites, site_of = np.unique(places, axis=0, return_inverse=True)
        self._site_of = site_of.ravel()
        self._points = Stencils(
            self._sites[self._sites[:, 0] == 0, 1:], self._allowed, len(allowed)
        )

    def at_sites(self, fluxes: Array) -> Array:
        """Add up the components' fluxes at each site."""
        parts = (
            np.bincount(self._site_of, p, len(self._sites)) for p in (fluxes.real, fluxes.imag)
        )
        return next(parts) + 1j * next(parts)

    def draw(self, at_sites: Array, dtype: np.dtype) -> Array:
        """Return an image in Jy/pixel."""
        shape, widths = self._allowed.shape, self._sites[:, 0]
        image = np.zeros(shape, np.result_type(dtype, np.complex64))
        fluxes = at_sites.astype(image.dtype)
        self._points.draw(fluxes[widths == 0], self._allowed, image)
        with Workspace(1) as workspace:
            for fwhm in np.unique(widths[widths > 0]).tolist():
                smoother = Smoother(fwhm, shape, image.real.dtype, workspace)
                y, x = np.rint(self._sites[widths == fwhm, 1:].T / smoother.step).astype(np.intp)
                centres = Components(y.copy(), x.copy(), fluxes[widths == fwhm])
                smoother.draw(centres, self._allowed, image)
        return image if np.dtype(dtype).kind == "c" else image.real.copy()


def _merged(rows: Array) -> Array:
    """Add up the rows that differ only in their flux."""
    keys = np.stack([rows[name] for name in COMPONENT.names or () if name != "flux"], 1)
    _, first, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    merged, flux = rows[first], np.zeros(len(first), complex)
    np.add.at(flux, places.ravel(), rows["flux"])
    merged["flux"] = flux
    return merged
