"""One observation gives one image, however it is written."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import require_module
from tests.visibilities.observations import (
    CIRCULAR,
    LIGHT,
    LINEAR,
    assert_equal_images,
    direct,
    imager,
    observe,
    write,
)

require_module("casacore")
WINDOWS, CHANNELS = 3, 2
HZ = (1e9 + np.add.outer([0, 4e7, 1.3e8], [0, 1e7])).ravel()
CODES = dict(zip(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), range(-1, -9, -1), strict=True))


def observation(feeds, seed):
    """With noise, and with a tenth of the correlations lost."""
    rows = observe(feeds, HZ, times=4, noise=0.3, seed=seed)
    rows.flags = np.random.default_rng(seed).random(rows.flags.shape) < 0.1
    return rows


def taken(rows, which=slice(None), channels=slice(None), correlations=slice(None)):
    cells = {
        name: getattr(rows, name)[which][:, channels][..., correlations]
        for name in ("data", "weights", "flags")
    }
    cells |= {name: getattr(rows, name)[which] for name in ("uvw", "time", "antennas")}
    names = tuple(np.array(rows.correlations)[correlations].tolist())
    return replace(rows, frequencies=rows.frequencies[channels], correlations=names, **cells)


def with_baselines_reversed(rows, which):
    """V_pq(−u) is the conjugate of V_qp(u)."""
    mirror = taken(rows, correlations=[rows.correlations.index(c[::-1]) for c in rows.correlations])
    rows.uvw[which], rows.antennas[which] = -rows.uvw[which], rows.antennas[which, ::-1]
    rows.data[which] = mirror.data[which].conj()
    rows.weights[which], rows.flags[which] = mirror.weights[which], mirror.flags[which]


def marked(rows, how):
    lost, rows.flags = rows.flags, rows.flags & (how == "flag")
    rows.data[lost] = {"zero": 0, "nan": np.nan}.get(how, 1e3)
    rows.weights[lost] *= {"no weight": 0, "negative weight": -1}.get(how, 1)


def write_ifs(path, windows, backwards, cards):
    """UVFITS with a window in each IF, and the correlations in either direction."""
    order = sorted(windows[0].correlations, key=CODES.get, reverse=not backwards)
    windows = [taken(w, correlations=[w.correlations.index(c) for c in order]) for w in windows]
    cells = np.stack(
        [
            np.stack([w.data.real, w.data.imag, np.where(w.flags, -w.weights, w.weights)], -1)
            for w in windows
        ],
        1,
    )
    rows, step = windows[0], np.diff(windows[0].frequencies)[0]
    groups = fits.GroupData(
        cells[:, None, None].astype("f4"),
        bitpix=-32,
        parnames=["UU", "VV", "WW", "DATE", "DATE", "BASELINE"],
        pardata=[
            *rows.uvw.T / LIGHT,
            rows.time // 86400 + 2400000.5,
            rows.time % 86400 / 86400,
            (rows.antennas + 1) @ [256, 1],
        ],
    )
    main = fits.GroupsHDU(groups)
    stokes = CODES[order[0]], 1 if backwards else -1
    axes = {"COMPLEX": (1, 1), "STOKES": stokes, "FREQ": (rows.frequencies[0], step), "IF": (1, 1)}
    for n, (name, (value, delta)) in enumerate((axes | {"RA": (150, 1), "DEC": (30, 1)}).items()):
        for key, entry in {"CTYPE": name, "CRVAL": value, "CDELT": delta, "CRPIX": 1}.items():
            main.header[f"{key}{n + 2}"] = entry
    main.header.update(cards, EPOCH=2000.0)
    offsets, count = [w.frequencies[0] - rows.frequencies[0] for w in windows], len(windows)
    columns = ("FRQSEL", "J", 1), ("IF FREQ", f"{count}D", offsets)
    columns += (("CH WIDTH", f"{count}E", [step] * count),)
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, form, array=[value]) for name, form, value in columns], name="AIPS FQ"
    )
    fits.HDUList([main, table]).writeto(path)


def write_set(path, windows, keywords):
    from casacore.tables import table

    with table(str(write(path, *windows)), readonly=False, ack=False) as main:
        main.putkeywords(keywords)


spellings = st.fixed_dictionaries(
    {
        "is_set": st.booleans(),
        "is_sum": st.booleans(),
        "is_east": st.booleans(),
        "falling": st.booleans(),
        "lost": st.sampled_from(["flag", "zero", "nan", "no weight", "negative weight"]),
        "correlations": st.permutations(range(4)),
        "windows": st.permutations(range(WINDOWS)),
        "scale": st.sampled_from([1, 1e-39, 1e30]),
    }
)


def spell(path, rows, rng, is_set, is_sum, is_east, falling, lost, correlations, windows, scale):
    rows = taken(rows, rng.permutation(len(rows.uvw)), correlations=correlations)
    with_baselines_reversed(rows, rng.random(len(rows.uvw)) < 0.3)
    rows.data, rows.weights = rows.data / (1 + is_sum), rows.weights * scale
    marked(rows, lost)
    is_east &= "XX" in rows.correlations
    if is_east:
        other = {"X": "Y", "Y": "X"}
        rows.correlations = tuple(other[a] + other[b] for a, b in rows.correlations)
    channels = np.arange(len(HZ)).reshape(WINDOWS, CHANNELS)[windows, :: -1 if falling else 1]
    parts = [taken(rows, channels=chosen) for chosen in channels]
    if is_set:
        keywords = {"pyuvdata_polconv": "sum" if is_sum else "avg"}
        write_set(path, parts, keywords | {"pyuvdata_xorient": "east" if is_east else "north"})
    else:
        cards = {"POLCONV": "sum" if is_sum else "avg", "IAUORDER": not is_east}
        write_ifs(path, parts, correlations[0] % 2, cards)
    return path


@settings(max_examples=60)
@given(
    feeds=st.sampled_from([LINEAR, CIRCULAR]),
    seed=st.integers(0, 99),
    weighting=st.sampled_from(["natural", "briggs"]),
    in_two=st.booleans(),
    spelled=st.lists(spellings, min_size=2, max_size=2),
)
def test_one_observation_gives_one_image(feeds, seed, weighting, in_two, spelled):
    rows, rng = observation(feeds, seed), np.random.default_rng(seed)
    spelled[1]["scale"] = spelled[0]["scale"]  # Weights count between files too.
    shares = np.array_split(np.arange(len(rows.uvw)), 1 + in_two)
    with tempfile.TemporaryDirectory() as folder:
        plain = write(Path(folder, "plain.ms"), rows)
        paths = [
            spell(Path(folder, f"{n}.ms" if how["is_set"] else str(n)), taken(rows, at), rng, **how)
            for n, (at, how) in enumerate(zip(shares, spelled, strict=False))
        ]
        for stokes in ("QU", "I", "V"):
            found, usual = (
                imager(*files, stokes=stokes, weighting=weighting) for files in (paths, [plain])
            )
            assert found.samples == usual.samples
            assert_equal_images(found.residual().image, usual.residual().image, 3e-4)
            if stokes == "QU" and weighting == "natural":
                assert_equal_images(found.residual().image, direct([rows]), 3e-4)
