"""Which algorithm runs, and with which parameters. `auto` lives here."""

from polclean.engine.algorithm import Algorithm, Tuning
from polclean.engine.clark import Clark
from polclean.engine.hogbom import Hogbom
from polclean.engine.multiscale import Multiscale
from polclean.engine.psf import Psf
from polclean.engine.scales import response
from polclean.engine.sdi import Sdi
from polclean.engine.search import PlaneSearch
from polclean.errors import InputError
from polclean.settings import DEFAULT_CLIP, DEFAULT_GAIN, CleanSettings

ALGORITHMS: dict[str, type[Algorithm]] = {
    "sdi": Sdi,
    "hogbom": Hogbom,
    "clark": Clark,
    "multiscale": Multiscale,
}
_MULTISCALE_GAIN = 0.3
_MULTISCALE_CLIP = 0.7
#: Candidate scales, in beam widths.
_LADDER = (0.8, 2.4, 7, 20)
#: A scale is left out if it is wider than this part of the image, or if the PSF responds to it
#: with less than this part of a well-sampled PSF's response.
_WIDEST = 0.25
_FAINTEST = 0.05
#: With less of the PSF's power than this in its main lobe, the data cannot tell a wide component
#: from a narrow one, and `auto` keeps to the narrowest.
_POOR_COVERAGE = 0.3
#: With fewer cycles allowed, `auto` does not begin a refit, which is of use only when finished.
_REFIT_CYCLES = 50


def choose(search: PlaneSearch, settings: CleanSettings) -> Tuning:
    """Settle every parameter that the user left open."""
    name, deep = settings.algorithm, settings.deep_nsigma
    psf = search.typical.psf
    # Fitting many components at once relies on a PSF that real uv coverage could give.
    if name == "auto" and not (psf.is_interferometric or settings.scales or settings.taper):
        name = "hogbom"
    if name in ("hogbom", "clark"):
        return Tuning(name, settings.gain or DEFAULT_GAIN, deep_nsigma=deep)
    if name == "sdi":
        gain, clip = settings.gain or DEFAULT_GAIN, settings.clip or DEFAULT_CLIP
        return Tuning(name, gain, clip, bool(settings.taper), deep_nsigma=deep)
    scales = settings.scales or _scales_for(psf, search.shape)
    if name == "auto" and not settings.scales and psf.lobe_share < _POOR_COVERAGE:
        scales = scales[:2]
    # Cutting a PSF short spoils its response to the widest scales most.
    if not settings.scales and search.margin.size:
        scales = scales[:3]
    if max(scales) > max(search.shape):
        raise InputError(f"scales: {max(scales):g} pixels is wider than the image")
    refit = settings.niter is None or settings.niter >= _REFIT_CYCLES
    clip = settings.clip or _MULTISCALE_CLIP
    return Tuning(
        "multiscale",
        settings.gain or _MULTISCALE_GAIN,
        clip,
        taper=settings.taper is not False and clip < 1,
        scales=tuple(sorted(set(scales))),
        refit=refit,
        deep_nsigma=deep,
    )


def _scales_for(psf: Psf, shape: tuple[int, ...]) -> tuple[float, ...]:
    widths = [round(beams * psf.lobe_width, 1) for beams in _LADDER]
    usable = [w for w in widths if w <= _WIDEST * min(shape) and response(w, psf) > _FAINTEST]
    return 0.0, *usable
