"""From the selected fields to pointings, the image's centre and size, and each one's patch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from ducc0.fft import good_size

from polclean.errors import InputError
from polclean.settings.quantities import format_angle
from polclean.settings.visibilities import LARGEST_SIZE, ImagingSettings, parse_centre
from polclean.telescopes.beams import Dish
from polclean.telescopes.footprint import DEFAULT_LIMIT, Aim, Footprint
from polclean.visibilities.grid import Grid, choose_grid, refuse_beyond_horizon
from polclean.visibilities.mosaic.facets import Direction, Facet, axes_at, mean_of, separation
from polclean.visibilities.rows import SPEED_OF_LIGHT, Field
from polclean.visibilities.selection import Part, Selection, label

#: Fields are one pointing within this part of λ/D, which changes the beam by 0.1% of its peak.
_SAME = 1e-3
#: In metres, where a file gives none.
_USUAL_DIAMETER = 25.0
#: In degrees from the image's centre. There `Facet` leaves out 1.5% of the w term.
_FARTHEST = 10.0
_ARCMIN = math.radians(1 / 60)


@dataclass(frozen=True)
class Layout:
    grid: Grid
    #: If a beam is needed.
    footprint: Footprint | None = None
    #: For each pointing of a mosaic: its fields, by their parts' indices and their own numbers; and
    #: the y and x of its patch's middle.
    fields: tuple[frozenset[tuple[int, int]], ...] = ()
    middles: tuple[tuple[int, int], ...] = ()
    #: All patches have one size, so that their weights and PSFs are alike.
    patch: Grid | None = None
    #: Whether several pointings were selected, of which one alone may see the image.
    is_of_several: bool = False

    def pointings(self, selection: Selection) -> Iterator[Selection]:
        """Each pointing's samples, as they are gridded on its patch."""
        (ny, nx), cell = self.grid.shape, self.grid.cell
        for fields, (y, x) in zip(self.fields, self.middles, strict=True):
            facet = Facet(selection.facet.centre, (nx // 2 - x) * cell, (y - ny // 2) * cell)
            yield selection.on(facet, fields)


@dataclass
class _Pointing:
    direction: Direction
    dish: Dish | None
    members: list[tuple[int, Field]]


def lay_out(
    selection: Selection, settings: ImagingSettings, beam_model: str, needs_beam: bool
) -> tuple[Selection, Layout]:
    """Return the selection about the image's centre. A mosaic `needs_beam` in any case."""
    grid = choose_grid(selection, settings)
    pointings = _grouped(selection, [None] * len(selection.parts), grid.cell)
    if needs_beam or len(pointings) > 1:
        dishes = [dish_of(part, selection, beam_model) for part in selection.parts]
        pointings = _grouped(selection, list(dishes), grid.cell)
    directions = [one.direction for one in pointings]
    centre = mean_of(directions) if len(pointings) > 1 else directions[0]
    if settings.centre:
        centre = _given_centre(settings.centre, selection)
    selection = selection.on(Facet(centre))
    for part, field in (member for one in pointings for member in one.members):
        if (apart := math.degrees(separation(field.direction, centre))) > _FARTHEST:
            raise InputError(
                f"Field {label(field)} of {selection.parts[part].file.path} is {apart:.3g}° from "
                f"the image's centre, and the limit is {_FARTHEST:g}°. Check `field` and `centre`."
            )
    if not pointings[0].dish:
        return selection, Layout(grid)
    if len(pointings) > 1 and not settings.size:
        _refuse_strays(pointings, selection)
        grid = _covering(pointings, centre, grid.cell)
    aims = [_aim(one, centre, grid) for one in pointings]
    if len(aims) == 1:
        return selection, Layout(grid, Footprint.of(aims, grid.shape))
    seen = [
        n for n, aim in enumerate(aims) if all(s.stop > s.start for s in aim.window(grid.shape))
    ]
    if not seen:
        raise InputError(f"No pointing of {selection.name} sees the image. Check `centre`.")
    fields = [frozenset((part, field.number) for part, field in pointings[n].members) for n in seen]
    selection = selection.on(selection.facet, frozenset[tuple[int, int]]().union(*fields))
    footprint = Footprint.of([aims[n] for n in seen], grid.shape)
    if len(seen) == 1:
        return selection, Layout(grid, footprint, is_of_several=True)
    widest = np.max([aim.reach for aim in footprint.aims], axis=0)
    shape = np.minimum(2 * np.ceil(widest).astype(int) + 2, grid.shape)
    places = np.rint([aim.place for aim in footprint.aims]).astype(int)
    middles = places.clip(shape // 2, grid.shape - (shape - shape // 2)).tolist()
    patch = Grid((int(shape[0]), int(shape[1])), grid.cell)
    return selection, Layout(
        grid, footprint, tuple(fields), tuple(map(tuple, middles)), patch, True
    )


def dish_of(part: Part, selection: Selection, beam_model: str) -> Dish:
    hz = np.concatenate([part.file.windows[n].frequencies[at] for n, at in part.channels.items()])
    is_given, file = beam_model.lower() != "auto", part.file
    try:
        dish = Dish.of(beam_model if is_given else file.telescope, hz, file.diameters, is_given)
    except InputError as error:
        raise InputError(f"{file.path} {error}") from None
    return replace(dish, band=(selection.band.lowest, selection.band.highest))


def _grouped(selection: Selection, dishes: list[Dish | None], cell: float) -> list[_Pointing]:
    pointings: list[_Pointing] = []
    for number, (part, dish) in enumerate(zip(selection.parts, dishes, strict=True)):
        width = SPEED_OF_LIGHT / selection.band.highest / (part.file.diameter or _USUAL_DIAMETER)
        near = math.inf if dish and dish.is_unbounded else max(_SAME * width, cell / 10)
        for field in part.fields:
            _refuse_other_frame(part, field, selection)
            alike = (one for one in pointings if one.dish == dish)
            same = (one for one in alike if separation(one.direction, field.direction) <= near)
            if not (own := next(same, None)):
                pointings.append(own := _Pointing(field.direction, dish, []))
            own.members.append((number, field))
    return pointings


def _refuse_other_frame(part: Part, field: Field, selection: Selection) -> None:
    if not _are_alike(field.frame, selection.field.frame):
        raise InputError(
            f"Field {label(field)} of {part.file.path} is in {field.frame}, and field "
            f"{label(selection.field)} of {selection.parts[0].file.path} in "
            f"{selection.field.frame}. Bring them to one frame, with CASA's phaseshift."
        )


def _are_alike(*frames: str) -> bool:
    return len(set(frames)) == 1 or set(frames) == {"J2000", "ICRS"}


def _given_centre(text: str, selection: Selection) -> Direction:
    frame, centre = parse_centre(text)
    if frame and not _are_alike(frame, selection.field.frame):
        raise InputError(
            f"`centre` is in {frame}, and {selection.name} in {selection.field.frame}. Give it in "
            "the frame of the data."
        )
    return centre


def _refuse_strays(pointings: list[_Pointing], selection: Selection) -> None:
    """A calibrator among the fields would make the image huge, and mostly blank."""
    for one in pointings:
        assert one.dish
        apart = min(separation(one.direction, x.direction) for x in pointings if x is not one)
        if apart > 2 * one.dish.radius * _ARCMIN:
            part, field = one.members[0]
            raise InputError(
                f"Field {label(field)} of {selection.parts[part].file.path} is "
                f"{format_angle(math.degrees(apart))} from the nearest other, so their beams do "
                "not meet. Leave it out of `field`, or give a `size` to image them together."
            )


def _covering(pointings: list[_Pointing], centre: Direction, cell: float) -> Grid:
    """The grid that holds every beam, as far as it can be corrected."""
    half = np.zeros(2)
    for one in pointings:
        assert one.dish
        radius = one.dish.falls_to(DEFAULT_LIMIT, one.dish.band[0]) * _ARCMIN
        half = np.maximum(half, np.abs(axes_at(centre) @ axes_at(one.direction)[2])[:2] + radius)
    width, height = (16 * good_size(math.ceil(n / cell / 8), True) for n in half.tolist())
    if max(width, height) > LARGEST_SIZE:
        raise InputError(
            f"The mosaic would have {width} × {height} pixels, and the limit is {LARGEST_SIZE}. "
            "Choose a `size` and a `centre`, or a `uv_taper`."
        )
    return refuse_beyond_horizon(Grid((height, width), cell))


def _aim(pointing: _Pointing, centre: Direction, grid: Grid) -> Aim:
    assert pointing.dish
    # Columns: the pointing's own east, its north and itself, along the image's axes.
    turn = axes_at(centre) @ axes_at(pointing.direction).T
    (east_x, east_y), (north_x, north_y) = np.linalg.inv(turn[:2, :2]) * (grid.cell / _ARCMIN)
    place = grid.shape[0] // 2 + turn[1, 2] / grid.cell, grid.shape[1] // 2 - turn[0, 2] / grid.cell
    return Aim(pointing.dish, place, (complex(north_y, east_y), -complex(north_x, east_x)))
