"""Which algorithm runs, and with which parameters."""

from polclean.engine.algorithm import Algorithm, Tuning
from polclean.engine.clark import Clark
from polclean.engine.hogbom import Hogbom
from polclean.engine.sdi import Sdi
from polclean.engine.search import Search
from polclean.settings import DEFAULT_CLIP, DEFAULT_GAIN, CleanSettings

ALGORITHMS: dict[str, type[Algorithm]] = {"sdi": Sdi, "hogbom": Hogbom, "clark": Clark}


def choose(search: Search, settings: CleanSettings) -> Tuning:
    gain = settings.gain or DEFAULT_GAIN
    if settings.algorithm in ("hogbom", "clark"):
        return Tuning(settings.algorithm, gain, deep_nsigma=settings.deep_nsigma)
    clip = settings.clip or DEFAULT_CLIP
    return Tuning("sdi", gain, clip, bool(settings.taper), deep_nsigma=settings.deep_nsigma)
