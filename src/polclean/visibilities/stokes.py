"""From correlations to Stokes visibilities, and back.

Linear feeds:    I = (XX + YY)/2,  Q = (XX − YY)/2,  U = (XY + YX)/2,  V = (XY − YX)/2i
Circular feeds:  I = (RR + LL)/2,  Q = (RL + LR)/2,  U = (RL − LR)/2i,  V = (RR − LL)/2

RL alone samples P = Q + iU at (u, v), and conj(LR) at (−u, −v). Such a sample has half the weight
and a `hand` h of +1 or −1. It holds q = Q + ihU and u = U − ihQ, so that gridding q and u as real
images gives the real and imaginary parts of the right complex image.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from polclean.visibilities.rows import Array, Convention, Rows

#: Each Stokes parameter as a sum of correlations, for each kind of feed.
_RECIPES: dict[str, list[dict[str, complex]]] = {
    "I": [{"RR": 0.5, "LL": 0.5}, {"XX": 0.5, "YY": 0.5}, {"I": 1}],
    "Q": [{"RL": 0.5, "LR": 0.5}, {"XX": 0.5, "YY": -0.5}, {"Q": 1}],
    "U": [{"RL": -0.5j, "LR": 0.5j}, {"XY": 0.5, "YX": 0.5}, {"U": 1}],
    "V": [{"RR": 0.5, "LL": -0.5}, {"XY": -0.5j, "YX": 0.5j}, {"V": 1}],
}


@dataclass
class Samples:
    """Stokes visibilities: Q and U, or I, or V."""

    #: [row, 3] in metres.
    uvw: Array
    #: [channel] in Hz, rising.
    frequencies: Array
    #: [Stokes, row, channel] in Jy. Zero where the weight is.
    values: Array
    #: [Stokes, row, channel]. The first axis has length 1 where Q and U share their weights.
    weights: Array
    #: [row, channel]: +1 where only RL was measured, −1 where only LR. None if neither happens.
    hands: Array | None = None


def is_circular(correlations: Collection[str]) -> bool:
    return "RL" in correlations or "LR" in correlations


def can_form(stokes: str, correlations: Collection[str]) -> bool:
    """Whether these correlations give `stokes`, which is QU, I or V."""
    if stokes == "QU" and is_circular(correlations):
        return True
    return all(_recipe(name, correlations) for name in stokes)


def _recipe(name: str, correlations: Collection[str]) -> dict[str, complex]:
    return next((terms for terms in _RECIPES[name] if terms.keys() <= set(correlations)), {})


def correlations_of(stokes: str, correlations: Collection[str]) -> set[str]:
    """Those that go into these Stokes parameters."""
    if stokes == "QU" and is_circular(correlations):
        return {"RL", "LR"} & set(correlations)
    return {term for name in stokes for term in _recipe(name, correlations)}


def is_unflagged(rows: Rows, index: int) -> Array:
    """[row, channel]: where one correlation has a finite value and a positive weight."""
    weights = rows.weights[..., index]
    good = ~rows.flags[..., index] & (weights > 0) & (weights < np.inf)
    return good & np.isfinite(rows.data[..., index])


def form(rows: Rows, stokes: str, usable: Array, single_hands: bool = True) -> Samples:
    """Combine the correlations where `usable`, which is [row, channel], with the lesser weight."""
    shape = rows.data.shape[:2]
    values = np.zeros((len(stokes), *shape), np.complex64)
    hands = None
    with np.errstate(all="ignore"):
        if stokes == "QU" and is_circular(rows.correlations):
            (rl, right), (lr, left) = (_correlation(rows, name, usable) for name in ("RL", "LR"))
            weights = np.minimum(right, left)[None]
            np.add(rl, lr, out=values[0])
            np.subtract(rl, lr, out=values[1])
            values[1] *= np.complex64(-1j)
            single = (right > 0).view(np.int8) - (left > 0).view(np.int8)
            if single_hands and single.any():
                hands = single
                values *= np.where(single, np.float32(1), np.float32(0.5))
                weights[0] += (single != 0) * (right / 2 + left / 2)
            else:
                values *= np.float32(0.5)
        else:
            weights = np.empty(values.shape, np.float32)
            for index, name in enumerate(stokes):
                for n, (term, factor) in enumerate(_recipe(name, rows.correlations).items()):
                    data, weight = _correlation(rows, term, usable)
                    values[index] += np.complex64(factor) * data
                    weights[index] = np.minimum(weights[index], weight) if n else weight
            if len(weights) == 2 and np.array_equal(weights[0], weights[1]):
                weights = weights[:1].copy()
    if not weights.all():
        np.copyto(values, 0, where=weights == 0)
    samples = Samples(rows.uvw, rows.frequencies, values, weights, hands)
    return _rising(samples)


def _correlation(rows: Rows, name: str, usable: Array) -> tuple[Array, Array]:
    """One correlation's data and weights. Both are zero where it cannot be used."""
    if name not in rows.correlations:
        return np.zeros(usable.shape, np.complex64), np.zeros(usable.shape, np.float32)
    index = rows.correlations.index(name)
    data, weights = rows.data[..., index].copy(), rows.weights[..., index].copy()
    good = usable & is_unflagged(rows, index)
    if not good.all():
        data[~good], weights[~good] = 0, 0
    return data, weights


def _rising(samples: Samples) -> Samples:
    if (np.diff(samples.frequencies) >= 0).all():
        return samples
    order = np.argsort(samples.frequencies, kind="stable")
    return Samples(
        samples.uvw,
        samples.frequencies[order],
        samples.values.take(order, -1),
        samples.weights.take(order, -1),
        None if samples.hands is None else samples.hands.take(order, -1),
    )


def to_sky(samples: Samples, convention: Convention) -> None:
    """Bring what `form` gives to the IAU's conventions."""
    values = samples.values
    if len(values) == 2 and convention.turn:
        if len(samples.weights) == 2:  # Each of the sky's Q and U needs both of the file's.
            samples.weights = samples.weights.min(axis=0, keepdims=True)
            np.copyto(values, 0, where=samples.weights == 0)
        values[:] = _turned(values[0], values[1], convention.turn)
    if convention.scale != 1:
        values *= np.float32(convention.scale)


def from_sky(model: Mapping[str, Array], convention: Convention) -> dict[str, Array]:
    """The inverse, for a model's images or visibilities by Stokes parameter."""
    found = {name: values / convention.scale for name, values in model.items()}
    if convention.turn and "Q" in found:
        found["Q"], found["U"] = _turned(found["Q"], found["U"], -convention.turn)
    return found


def _turned(q: Array, u: Array, angle: float) -> tuple[Array, Array]:
    cos, sin = math.cos(2 * angle), math.sin(2 * angle)
    return cos * q - sin * u, sin * q + cos * u


def as_measured(model: Array, hands: Array | None) -> Array:
    """Turn a model's Q and U visibilities, [Stokes, row, channel], into what `form` gives."""
    if hands is not None:
        turn = np.complex64(1j) * hands
        model[0], model[1] = model[0] + turn * model[1], model[1] - turn * model[0]
    return model


def replace_stokes(data: Array, correlations: tuple[str, ...], model: Mapping[str, Array]) -> None:
    """Give `data`, [row, channel, correlation], these Stokes visibilities and keep its others."""
    data[~np.isfinite(data)] = 0
    for name, wanted in model.items():
        terms = {correlations.index(c): factor for c, factor in _recipe(name, correlations).items()}
        change = wanted - sum(factor * data[..., index] for index, factor in terms.items())
        for index, factor in terms.items():
            data[..., index] += change / (factor * len(terms))
    for name, sign in (("RL", 1j), ("LR", -1j)):
        if "Q" in model and name in correlations:  # Even if the other hand is not stored.
            data[..., correlations.index(name)] = model["Q"] + sign * model["U"]
