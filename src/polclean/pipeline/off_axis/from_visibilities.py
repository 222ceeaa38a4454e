"""Taking leakage out of the visibilities, before spectra are fitted to P.

The components are then the sky's own. A pattern is fitted after one shallow cycle, which is enough
to free the bright sources of each other's sidelobes.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polclean import engine
from polclean.engine import Gaussian
from polclean.engine.interface import Array, KnownSky
from polclean.pipeline.cycle_control import CycleLimits
from polclean.pipeline.inputs.input_set import Inputs, Plane
from polclean.pipeline.major_cycles import Cycling, Group, run_major_cycles
from polclean.pipeline.measurements.visibilities import Visibilities
from polclean.pipeline.off_axis import leakage
from polclean.visibilities.imaging import Prediction

#: The first cycle goes no deeper than this part of the peak.
_SHALLOW = 0.01


def remove_leakage(
    measurement: Visibilities, inputs: Inputs, cycling: Cycling, known: KnownSky, beam: Gaussian
) -> leakage.Account:
    sky, allowed = known.total, np.ones(inputs.header.shape, bool)

    def total(hz: float | None, width: float | None) -> Array:
        if not sky:
            return np.zeros(allowed.shape, np.float32)
        return sky.draw(sky.at_sites(hz or sky.reference, width or 0), allowed, np.float32)

    def cleaned() -> Iterator[leakage.CleanedChannel]:
        group = Group(
            measurement.planes, measurement, replace(cycling, limits=CycleLimits(_SHALLOW)), known
        )
        run_major_cycles([group], measurement, 1)
        for plane, result in zip(group.each(), group.results(), strict=True):
            seen = measurement.observation(plane)
            with np.errstate(divide="ignore"):
                sigma = result.noise * (1 if result.weight is None else result.weight**-0.5)
            band = seen.frequency or 0.0, seen.bandwidth
            of_p, of_i = (result.model, result.residual), (total(*band), None)
            yield leakage.CleanedChannel(*band, of_p, of_i, sigma, beam)

    account: leakage.Account = {"method": "images"}
    if not inputs.leakage:
        model = total(None, None)
        image = engine.restore(model, np.zeros_like(model), beam, cycling.settings.threads)
        noise, depths = sky.noise if sky else 1.0, cycling.settings.faraday_range
        account = leakage.fit(inputs, image, noise, cleaned(), depths)

    def leaked(plane: Plane) -> Prediction:
        seen = measurement.observation(plane)
        assert pattern and seen.frequency
        nothing = Prediction(np.zeros(allowed.shape, np.complex64))
        return pattern.added_to(nothing, total(seen.frequency, seen.bandwidth), seen.frequency)

    if (pattern := leakage.pattern_of(inputs, account)) and account.get("terms") != 0:
        measurement.regrid(leaked)
    return account
