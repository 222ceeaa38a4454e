"""One plane's dirty image, PSF and residuals, from rows that are held or read again."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from polclean.errors import InputError
from polclean.settings.visibilities import ImagingSettings
from polclean.visibilities.bands import Subband
from polclean.visibilities.batches import Batch, join
from polclean.visibilities.grid import Grid
from polclean.visibilities.gridding import SINGLE_ACCURACY, Gridder
from polclean.visibilities.misfit.census import Census
from polclean.visibilities.misfit.reweighting import Reweighting
from polclean.visibilities.misfit.spikes import IN_DATA, SpikeFinder
from polclean.visibilities.misfit.tracks import Tracks
from polclean.visibilities.noise import Differences, Neighbours, NoiseMeter
from polclean.visibilities.points import Points
from polclean.visibilities.rows import CHUNK, Array
from polclean.visibilities.selection import Selection
from polclean.visibilities.sparse import Sparse
from polclean.visibilities.stokes import Samples, as_measured, can_form, form
from polclean.visibilities.weights import Weighting

#: The most that a sample takes while it is gridded, with its u, v, w and ducc0's index.
BYTES_PER_SAMPLE = 184
#: What reading and converting one chunk takes.
_READING_BYTES = 256 * CHUNK
#: What a pixel of the image takes at the height of gridding, which is for the doubled PSF.
_BYTES_PER_PIXEL = 220
#: How many second differences measure the noise.
_DIFFERENCES = 2**17
#: The gridder gains little time below this accuracy.
_ROUGH = 1e-2
#: Told of each step's name, and of the fraction of it that is done.
Reporter = Callable[[str, float], None]


def least_memory(grid: Grid) -> int:
    """The bytes that an `Imager` needs, however few samples it holds."""
    return _BYTES_PER_PIXEL * math.prod(grid.shape) + _READING_BYTES + BYTES_PER_SAMPLE * CHUNK


def room(grid: Grid, memory: float) -> float:
    """How many samples can be gridded at once in so many bytes."""
    return CHUNK + max(0, memory - least_memory(grid)) / BYTES_PER_SAMPLE


@dataclass(frozen=True)
class Residual:
    #: Q + iU, or a real image, in Jy/beam.
    image: Array
    #: Thermal σ of Q or U in Jy/beam. None if too few samples have neighbours.
    noise: float | None
    #: The weighted mean of |V − model|² in Jy², which no good step raises.
    misfit: float


@dataclass(frozen=True)
class Term:
    """A part of a model that changes within a plane: `image` times each channel's factor."""

    #: In Jy/pixel.
    image: Array
    #: In Hz, rising.
    frequencies: Array
    factors: Array

    def at(self, hz: Array) -> Array:
        return self.factors[np.searchsorted(self.frequencies, hz)].astype(np.float32)

    def accuracy(self, model: Array, of_model: float) -> float:
        """What gives it the absolute error of the model."""
        return float(np.clip(of_model * _norm(model) / (_norm(self.image) or 1), of_model, _ROUGH))


@dataclass(frozen=True)
class Leaked:
    """A part of a mosaic's model that differs from pointing to pointing."""

    #: Stokes I, in Jy/pixel.
    total: Array
    #: Takes a pointing's number, and y and x. Gives the part of I that is seen as P there.
    part: Callable[[int, Array, Array], Array]


@dataclass(frozen=True)
class Prediction:
    """A model, in the forms whose visibilities are quickest to find. It is their sum."""

    #: In Jy/pixel.
    image: Array
    terms: Sequence[Term] = ()
    points: Points | None = None
    #: Relative to the model's visibilities.
    accuracy: float = SINGLE_ACCURACY
    leaked: Leaked | None = None

    @classmethod
    def of(cls, model: "Array | Prediction | None") -> "Prediction | None":
        return cls(model) if isinstance(model, np.ndarray) else model


@dataclass
class _Chunk:
    """As it was read, with the file's weights."""

    samples: Samples
    triples: Neighbours
    tracks: Tracks
    total: Array | None = None


class Imager:
    """Creating one reads the plane's data, to find their weights.

    `stokes` is QU, I or V. Samples are held if `memory` bytes allow, and else read again for
    each image, in batches as large as fit.
    """

    def __init__(
        self,
        selection: Selection,
        band: Subband,
        stokes: str,
        grid: Grid,
        settings: ImagingSettings,
        memory: float = math.inf,
        threads: int = 1,
        report: Reporter = lambda step, done: None,
        whole: "Imager | None" = None,
        reweighting: Reweighting | None = None,
    ) -> None:
        """A plane that is a part of a `whole` one gives its samples the weights they have there."""
        self._selection, self._band, self.stokes, self.grid = selection, band, stokes, grid
        self._threads, self._report = threads, report
        self._room = room(grid, memory)
        self._gridders: list[Gridder] = []
        self._removed: list[Sparse] = []
        self._edges = selection.spectrum.edges
        self._keep: Callable[[Any], Any] = lambda arrays: arrays
        self._weighting: Weighting = whole._weighting if whole else Weighting(grid, settings)
        self._is_part, self._has_weight = bool(whole), np.zeros(len(stokes), bool)
        #: The whole's measured σ over what its weights would give if they were 1/σ².
        self._noise_scale: float | None = whole._noise_scale if whole else None
        #: The same, if Stokes V bears out that it is noise.
        self.sure_noise_scale: float | None = None
        #: Σ g and Σ g²/w for each set of weights, where g is the imaging weight.
        self._sums = np.zeros((2, 0))
        self._size, self._has_hands, self._w_phase = 0, False, 0.0
        most, wide = selection.most_samples(band), Gridder(grid.doubled)
        self._share = _DIFFERENCES / max(most, 1)
        held: list[_Chunk] = []
        prepare = self._weighting.drop_too_long if whole else self._weighting.count
        finder = SpikeFinder(IN_DATA)
        for chunk in self._read(prepare):
            samples = chunk.samples
            self._has_weight |= samples.weights.any(axis=(1, 2))
            self._size += samples.weights[0].size
            self._has_hands |= samples.hands is not None
            self._w_phase = max(self._w_phase, wide.w_phase(samples.uvw, samples.frequencies))
            if settings.reweight and not whole:
                finder.add_data(samples, chunk.tracks.ids)
            held.append(chunk)
            if self._size > self._room:
                held.clear()
            report("reading", self._size / most)
        if not whole:
            self._weighting.finish()
        given = whole._reweighting if whole else reweighting or Reweighting()
        self._reweighting: Reweighting = replace(given, spikes=given.spikes | finder.spikes()[0])
        self._held = None if self.streams else list(self._gather(_drained(held)))

    def __getstate__(self) -> dict[str, Any]:
        """In another process it serves only as a `whole`."""
        return {name: vars(self)[name] for name in ("_weighting", "_noise_scale", "_reweighting")}

    def keep_with(self, keep: Callable[[Any], Any]) -> None:
        """Pass all that is held between images through `keep`, which may move it to a file."""
        self._keep, self._held = keep, keep(self._held)
        if not self._is_part:
            self._weighting.table = keep(self._weighting.table)

    def drop_samples(self) -> None:
        """Read them again for any later image."""
        self._held = None

    @property
    def channels(self) -> tuple[Array, Array]:
        """Their frequencies and widths."""
        return self._selection.channels_of(self._band)

    @property
    def size(self) -> int:
        """How many samples it has, with or without weight."""
        return self._size

    @property
    def streams(self) -> bool:
        return self._size > self._room

    @property
    def samples(self) -> int:
        """How many samples are used."""
        return self._weighting.used

    @property
    def too_long(self) -> int:
        """How many are left out because the pixels are too large for their fringes."""
        return self._weighting.too_long

    @property
    def is_blank(self) -> bool:
        return not self._has_weight.all()

    @property
    def weight(self) -> float:
        """The sum of the imaging weights, once an image has been made."""
        return float(self._sums[0].mean()) if self._sums.size else 0.0

    @property
    def nominal_noise(self) -> float:
        """The σ that the image would have if the weights were 1/σ², once one has been made."""
        total, variance = self._sums
        return math.sqrt(np.mean(variance / total**2))

    @property
    def has_w_term(self) -> bool:
        """If not, a source's response is the PSF wherever it lies."""
        return self._w_phase > SINGLE_ACCURACY

    @property
    def gridding_seconds(self) -> float:
        return sum(gridder.seconds for gridder in self._gridders)

    def weights(self) -> list[float] | None:
        """Those of a mosaic's pointings."""
        return None

    def psf(
        self, flat: bool = False, accuracy: float = SINGLE_ACCURACY, grid: Grid | None = None
    ) -> list[Array]:
        """Return the response to a point at the phase centre, at twice the size of `grid`.

        That is one real array; one complex array, if some samples have a single cross hand; or
        Q's and U's, if those are sampled differently. With `flat`, w is left out: that is the
        response averaged over the field, and unlike the centre's it is symmetric.
        """
        gridder = self._gridder((grid or self.grid).doubled, flat)
        count = 1 if self._weighting.is_shared and not self._has_hands else 2
        images = np.zeros((count, *gridder.grid.shape), np.float32)
        for batch in self._batches("PSF"):
            samples = batch.samples
            terms = list(samples.weights)
            if samples.hands is not None:
                terms.append(np.complex64(-1j) * (samples.hands * terms[0]))
            for image, values in zip(images, terms, strict=False):
                image += gridder.image(samples.uvw, samples.frequencies, values, accuracy)
        self._normalise(images)
        return [_as_complex(images)] if self._has_hands else list(images)

    def moments(self) -> Array:
        """Return the weighted mean of k kᵀ, where k is (x, y) in cycles per pixel."""
        total = np.zeros((2, 2))
        for batch in self._batches("beam"):
            samples = batch.samples
            metres = samples.uvw[:, :2] * [-1, 1]
            weights = samples.weights.sum(axis=0) @ self.grid.scale(samples).astype(float) ** 2
            total += metres.T * weights @ metres
        return total / self._sums[0].sum()

    def residual(
        self, model: Array | Prediction | None = None, accuracy: float = SINGLE_ACCURACY
    ) -> Residual:
        """Image the visibilities less those of `model`, to an accuracy relative to that image.

        The image has the model's shape, which may be other than the grid's.
        """
        model = Prediction.of(model)
        grid = Grid(model.image.shape, self.grid.cell) if model else self.grid
        gridder, count = self._gridder(grid), len(self.stokes)
        images = np.zeros((count, *grid.shape), np.float32)
        meter, misfits = NoiseMeter(count), np.zeros(count)
        for batch, values in self._left(gridder, model):
            samples = batch.samples
            for index in range(count):
                meter.add(batch.differences, index, values[index])
                weights = samples.weights[index % len(samples.weights)]
                misfits[index] += _weigh(values[index], weights, samples.hands)
            if not np.isfinite(misfits).all():
                raise InputError(
                    f"{self._selection.name} has values too large to be fluxes. Flag them."
                )
            images += _image(gridder, samples, values, accuracy)
            del values
        self._normalise(images)
        total, variance = self._sums
        image = _as_complex(images) if count == 2 else images[0]
        nominal, noise = self.nominal_noise, meter.sigma(variance / total**2)
        if not self._is_part:
            self._noise_scale = noise and noise / nominal
            self.sure_noise_scale = self._noise_scale if meter.has_circular_noise else None
        elif noise is None and self._noise_scale:  # It has too few channels to show its own.
            noise = self._noise_scale * nominal
        return Residual(image, noise, float((misfits / total).sum()))

    def census(self, model: Prediction | None, with_total: bool = False) -> Census:
        """Sum up what a model leaves. `with_total` also compares that with Stokes I."""
        left = self._left(self._gridder(self.grid), model, with_total)
        return Census.of(left, self._reweighting, self._edges)

    def half_differences(self, model: Prediction | None, draws: int = 1) -> list[Array]:
        """Return images of what a model leaves, with the sign of a half of the samples changed.

        The halves share no baseline-hour. So the sky cancels, and errors that last do not.
        """
        gridder, count = self._gridder(self.grid), len(self.stokes)
        images = np.zeros((draws, count, *self.grid.shape), np.float32)
        for batch, values in self._left(gridder, model):
            values *= batch.samples.weights
            for draw, image in enumerate(images):
                image += _image(gridder, batch.samples, values * batch.tracks.signs(draw), _ROUGH)
        self._normalise(images)
        return [_as_complex(image) if count == 2 else image[0] for image in images]

    def subband_residuals(
        self, model: Array | None, edges: Sequence[float]
    ) -> dict[int, tuple[Array, float]]:
        """Return rough images of what a model leaves between these frequencies, with weights.

        They are numbered from below the first edge. A part without data is left out.
        """
        gridder, count = self._gridder(self.grid), len(self.stokes)
        images = np.zeros((len(edges) + 1, count, *self.grid.shape), np.float32)
        sums = np.zeros((len(images), count))
        for batch in self._batches("spectra"):
            samples, parts = batch.samples, np.searchsorted(edges, batch.hz, "right")
            values = samples.values
            if model is not None:
                values = values - self._follow(gridder, batch, model, SINGLE_ACCURACY)
            for part in np.unique(parts):
                weights = samples.weights * (parts == part)
                images[part] += _image(gridder, samples, values * weights, _ROUGH / 10)
                sums[part] += weights.sum(axis=(1, 2), dtype=float)
        means = {n: images[n] / own[:, None, None] for n, own in enumerate(sums) if own.all()}
        return {
            n: (_as_complex(x) if count == 2 else x[0], sums[n].mean()) for n, x in means.items()
        }

    def remove(self, whole: Prediction) -> None:
        """Take an image of any shape out of the data for good."""
        model = whole.image
        self._removed.append(self._keep(Sparse.of(model)))
        for batch in self._held or ():
            self._remove(batch.samples, model)

    def _remove(self, samples: Samples, model: Array) -> None:
        gridder = self._gridder(Grid(model.shape, self.grid.cell))
        samples.values -= self._predict(gridder, samples, model, SINGLE_ACCURACY)

    def _follow(self, gridder: Gridder, batch: Batch, model: Array, accuracy: float) -> Array:
        """Predict only what has changed since the batch's last model, which needs less accuracy."""
        if batch.last and batch.last[0].shape == model.shape:
            change, values = model - batch.last[0].image(), batch.last[1]
            ratio = _norm(model) / (_norm(change) or math.inf)
            if not change.any():
                return values
            if ratio > 1:
                values += self._predict(
                    gridder, batch.samples, change, min(accuracy * ratio, _ROUGH)
                )
                batch.last = self._keep((Sparse.of(model), values))
                return values
        batch.last = None
        values = self._predict(gridder, batch.samples, model, accuracy)
        if self._held:
            batch.last = self._keep((Sparse.of(model), values))
        return values

    def _predict(self, gridder: Gridder, samples: Samples, model: Array, accuracy: float) -> Array:
        wanted = np.asarray(samples.weights.any(axis=0))
        parts = gridder.each(
            lambda own, part: own.predict(samples.uvw, samples.frequencies, part, accuracy, wanted),
            (model.real, model.imag)[: len(samples.values)],
        )
        return as_measured(np.array(parts, np.complex64), samples.hands)

    def _gridder(self, grid: Grid, flat: bool = False) -> Gridder:
        self._gridders.append(Gridder(grid, self._threads, flat))
        return self._gridders[-1]

    def _normalise(self, images: Array) -> None:
        if not self._sums[0].all():
            raise InputError("`uv_taper` leaves no weight to any baseline. Choose a narrower one.")
        images /= self._sums[0][:, None, None]

    def _left(
        self, gridder: Gridder, model: Prediction | None, with_total: bool = False
    ) -> Iterator[tuple[Batch, Array]]:
        """Each batch, with what the model leaves of its values."""

        def left(batch: Batch) -> Array:
            samples = batch.samples
            if model is None:
                return samples.values.copy()
            values = samples.values - self._follow(gridder, batch, model.image, model.accuracy)
            for term in model.terms:
                own = term.accuracy(model.image, model.accuracy)
                values -= self._predict(gridder, samples, term.image, own) * term.at(batch.hz)
            if points := model.points:
                where = samples.uvw, samples.frequencies, batch.hz, gridder.grid
                values -= as_measured(points.predict(*where, len(values)), samples.hands)
            return values

        for batch in self._batches("dirty image" if model is None else "major cycle", with_total):
            yield batch, left(batch)

    def _read(
        self, prepare: Callable[[Samples], None], with_total: bool = False
    ) -> Iterator[_Chunk]:
        for rows, samples in self._selection.read(self._band, self.stokes):
            prepare(samples)
            if not samples.weights.any():
                continue
            chunk = _Chunk(samples, Neighbours.of(rows, samples, self._share), Tracks.of(rows))
            if with_total and can_form("I", rows.correlations):
                chunk.total = form(rows, "I", np.asarray(samples.weights.any(axis=0))).values[0]
            elif with_total:
                chunk.total = np.zeros_like(samples.values[0])
            yield chunk

    def _batches(self, step: str, with_total: bool = False) -> Iterator[Batch]:
        """Stokes I is never held, so `with_total` reads the samples again."""
        done = 0
        self._report(step, 0.0)
        if with_total:
            self.drop_samples()
        read = self._read(self._weighting.drop_too_long, with_total)
        for batch in self._held or self._gather(read):
            for model in () if self._held else self._removed:
                self._remove(batch.samples, model.image())
            yield batch
            done += batch.samples.weights[0].size
            self._report(step, done / self._size)
            if not self._held:
                batch.forget()

    def _gather(self, chunks: Iterable[_Chunk]) -> Iterator[Batch]:
        """Weight the chunks, and join them: each call of the gridder costs whole FFTs."""
        sums = np.zeros((2, 1 if self._weighting.is_shared else 2))
        waiting: list[Batch] = []
        size = 0
        for chunk in chunks:
            samples, hz = chunk.samples, chunk.samples.frequencies[None]
            weights = self._weighting.weights(samples)
            own = np.broadcast_to(samples.weights, weights.shape)
            if waiting and size + own[0].size > self._room:
                yield join(waiting)
                size = 0
            # After the weighting by density, which would give a bad cell its weight back.
            trusted = self._reweighting.apply(
                chunk.tracks, hz, self._edges, weights, samples.values
            )
            trusted = own if trusted is None else own * trusted
            inverse = np.divide(
                weights, trusted, np.zeros(own.shape), where=trusted > 0, dtype=float
            )
            sums += [weights.sum(axis=(1, 2), dtype=float), (weights * inverse).sum(axis=(1, 2))]
            samples.weights, differences = weights, Differences.of(chunk.triples, trusted, weights)
            waiting.append(Batch(samples, differences, hz, own, chunk.tracks, chunk.total))
            size += own[0].size
        self._sums = sums
        if waiting:
            yield join(waiting)


def _drained(items: list[_Chunk]) -> Iterator[_Chunk]:
    items.reverse()
    while items:
        yield items.pop()


def _image(gridder: Gridder, samples: Samples, values: Array, accuracy: float) -> list[Array]:
    return gridder.each(
        lambda own, part: own.image(samples.uvw, samples.frequencies, part, accuracy), list(values)
    )


def _weigh(values: Array, weights: Array, hands: Array | None) -> float:
    """Multiply `values` by `weights`. Return Σ w |V|², with the long sum in double precision.

    A single cross hand is in both Q's values and U's, so it counts half in each.
    """
    total, step = 0.0, max(1, CHUNK // values.shape[1])
    with np.errstate(all="ignore"):
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            weighted = values[rows] * weights[rows]
            if hands is not None:
                values[rows] /= 1 + np.abs(hands[rows])
            total += (weighted.view(np.float32) * values[rows].view(np.float32)).sum(dtype=float)
            values[rows] = weighted
    return total


def _norm(image: Array) -> float:
    return math.sqrt(np.square(np.abs(image), dtype=float).sum())


def _as_complex(parts: Array) -> Array:
    image = np.empty(parts.shape[1:], np.complex64)
    image.real, image.imag = parts
    return image
