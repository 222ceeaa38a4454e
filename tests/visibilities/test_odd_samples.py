"""Zeros, noiseless data, damaged baselines and very many channels."""

from dataclasses import replace

import numpy as np
import pytest

import polclean
from polclean.pipeline import troubled
from polclean.settings.visibilities import ImagingSettings
from polclean.visibilities import Grid, Selection, choose_grid
from polclean.visibilities.gridding import Gridder
from tests.pipeline.fields import polarised
from tests.visibilities.observations import (
    CIRCULAR,
    GRID,
    LINEAR,
    SKY,
    assert_equal_images,
    direct,
    imager,
    observe,
    write,
)


@pytest.mark.parametrize("feeds", [LINEAR, CIRCULAR])
@pytest.mark.parametrize("times", [1, 12])
@pytest.mark.parametrize(
    "sky", [[(0, 0, 5, 0.6, 0.8, 0)], [(0, 0, 5, 1, 0, 0)], [(7, -3, 5, 0, 1, 0)], SKY]
)
def test_a_noiseless_simulation_is_cleaned_and_ends_well(tmp_path, feeds, times, sky):
    path = write(tmp_path / "a.uvfits", observe(feeds, times=times, sky=sky))
    summary = polclean.run(
        vis=path, out=tmp_path / "c", stokes="IQU", threads=1, faraday=False, **GRID
    )
    assert not troubled(summary)
    east, north, _, q, u, _ = sky[0]
    assert abs(polarised(summary, "image")[0, 24 + north, 24 - east] - (q + 1j * u)) < 0.02


def test_a_correlation_of_nothing_but_zeros_is_named(tmp_path):
    rows = observe(LINEAR, noise=0.1)
    rows.data[..., 1:3] = 0
    selection = Selection([write(tmp_path / "a.uvfits", rows)], ImagingSettings())
    assert "only exact zeros in XY and YX" in selection.zero_warnings("IQU")[0]
    assert not selection.zero_warnings("I")


def test_zeros_are_missing_if_another_file_or_the_other_hand_has_data(tmp_path):
    good, bad = observe(noise=0.1), observe(noise=0.1, seed=1)
    bad.data[..., 1:3] = 0
    paths = write(tmp_path / "bad.uvfits", bad), write(tmp_path / "good.uvfits", good)
    assert_equal_images(imager(*paths).residual().image, direct([good]))
    good.data[..., 1] = 0
    image = imager(write(tmp_path / "one.uvfits", good)).residual().image
    good.flags[..., 1] = True
    assert_equal_images(image, direct([good]))


@pytest.mark.parametrize("metres", [2e3, 1e6, 1e11])
@pytest.mark.parametrize("axis", [0, 2])
def test_one_damaged_baseline_is_left_out(tmp_path, axis, metres):
    rows = observe(times=6)
    kept = replace(rows, uvw=rows.uvw.copy(), flags=rows.flags.copy())
    kept.flags[7], rows.uvw[7, axis] = True, metres
    made = imager(write(tmp_path / "a.uvfits", rows))
    assert_equal_images(made.residual().image, direct([kept]))


def test_one_damaged_baseline_does_not_set_the_cell(tmp_path):
    rows, settings = observe(times=6), ImagingSettings()
    usual = choose_grid(Selection([write(tmp_path / "a.uvfits", rows)], settings), settings)
    rows.uvw[7, 0] = 1e8
    assert choose_grid(Selection([write(tmp_path / "b.uvfits", rows)], settings), settings) == usual


def test_every_one_of_70000_channels_is_gridded_and_predicted():
    hz, uvw = np.linspace(1e9, 2e9, 70_000), np.array([[30.0, 10, 2], [-5, 20, 1]])
    gridder, model = Gridder(Grid((32, 32), 1e-3)), np.zeros((32, 32))
    model[20, 9] = 1
    east, north = 7e-3, 4e-3
    delay = uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1] / 299_792_458
    values = np.exp(2j * np.pi * np.outer(delay, hz))
    assert_equal_images(gridder.predict(uvw, hz, model, wanted=np.ones(values.shape, bool)), values)
    assert gridder.image(uvw, hz, values)[20, 9] == pytest.approx(values.size, rel=1e-3)
