"""What a run writes and says of leakage: the pattern, its error, and the flags."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from polclean import engine
from polclean.engine import Gaussian
from polclean.engine.interface import Array
from polclean.engine.sky.model import SkyModel
from polclean.pipeline.inputs.plane_reader import Observations
from polclean.pipeline.off_axis import flags, leakage
from polclean.pipeline.products.records import BandMaps

PATTERN, FLAG = "leakage", "leakage_flag"


def false_polarisation(
    observations: Observations,
    account: leakage.Account | None,
    total: SkyModel | None,
    beam: Gaussian,
) -> Array | None:
    """The σ of the P that an error of the pattern leaves at depth 0, as the RM maps have it."""
    inputs = observations.inputs
    if not (total and (pattern := leakage.pattern_of(inputs, account))):
        return None
    model = total.draw(
        total.at_sites(total.reference), np.ones(inputs.header.shape, bool), np.float32
    )
    model = np.sign(model) * pattern.error_of(model, total.reference)
    error = np.abs(engine.restore(model, np.zeros_like(model), beam, observations.settings.threads))
    gain = observations.correction_near(total.reference)
    return error if gain is None else error / np.where(np.isnan(gain), observations.limit, gain)


@dataclass
class LeakageWriter:
    observations: Observations
    #: Of the correction, if one was asked for.
    account: leakage.Account | None
    #: Takes a product's key, its planes by Stokes parameter, and their frequency.
    write: Callable[[str, dict[str, Array], float | None], str]
    section: leakage.Account = field(default_factory=dict)
    news: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def write_pattern(self, hz: float | None) -> None:
        inputs, self.section = self.observations.inputs, dict(self.account or {})
        if not self.account:
            return
        shape, pattern = inputs.header.shape, leakage.pattern_of(inputs, self.account)
        (self.news if pattern or self.observations.settings.full else self.warnings).append(
            leakage.in_words(self.account)
        )
        image = pattern.image(shape, hz or 0.0) if pattern else np.zeros(shape, np.complex64)
        self.write(PATTERN, {"Q": image.real, "U": image.imag}, hz)

    def write_flags(self, of_p: BandMaps, of_i: BandMaps | None, hz: float) -> None:
        """Where no pattern is known, flag the RMs that leakage could give."""
        observations, peak = self.observations, of_p.arrays["rm_peak"]
        suspects = flags.are_unrotated(of_p.arrays["rm"], of_p.account["resolution_rad_m2"])
        if pattern := leakage.pattern_of(observations.inputs, self.account):
            y, x = np.nonzero(suspects)
            suspects[y, x] = np.isnan(pattern.at(y, x, hz))
        if not suspects.any():
            return
        of_i = of_i if of_i and "total" in of_i.arrays else None
        total = of_i.arrays["total"] if of_i else observations.rough_total()
        if total is None:
            return
        if not of_i and (gain := observations.correction_near(hz)) is not None:
            total = total / gain
        marks, found = flags.flagged(observations.inputs.pointings(), suspects, peak, total, hz)
        if marks.any():
            name = self.write(FLAG, {"Plinear": np.where(np.isfinite(peak), marks, np.nan)}, hz)
            self.section |= found
            self.warnings += flags.warning(found, name, bool(self.account))
