from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.collections import LineCollection
from regions import Regions

import polclean as library
from polclean import InputError
from polclean.diagnostics.report import paper_figure
from polclean.images import create_image
from tests.pipeline import fields
from tests.visibilities import tracks


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    keywords = fields.tclean_files(folder)
    fits.setval(folder / "field.residual", "OBJECT", value=r"$\frac{ jet$")
    fields.write(folder / "field.pb", np.full((48, 48), 0.5), unit="")
    return library.run(**keywords, algorithm="clark", stokes="IQU", maps="all", pbcor=True)


@pytest.fixture
def out(summary):
    return summary["settings"]["out"]


def pixels(summary, key):
    return fields.read(summary["products"][key])[0, 0]


@pytest.mark.parametrize(("field", "turn"), [("electric", 0), ("magnetic", 90)])
def test_the_colours_and_vectors_are_those_of_the_products(summary, out, field, turn):
    axes = paper_figure(out, window=(4, 6, 40, 44), vector_field=field).axes[0]
    drawn, expected = axes.images[0].get_array(), pixels(summary, "poli_debiased")[6:45, 4:41]
    assert 20 < drawn.count() < 200
    np.testing.assert_allclose(drawn.compressed(), 1e3 * expected[~drawn.mask], rtol=1e-5)
    lines = np.array([c for c in axes.collections if type(c) is LineCollection][-1].get_segments())
    (x, y), (west, north) = np.rint(lines.mean(1)).astype(int).T, (lines[:, 1] - lines[:, 0]).T
    assert len(lines) > 5
    found = np.degrees(np.arctan2(-west, north)) - turn - pixels(summary, "pola_blanked")[y, x]
    np.testing.assert_allclose((found + 90) % 180, 90, atol=1e-3)


def test_contours_surround_a_cleaned_stokes_i_and_never_a_dirty_one(summary, tmp_path):
    def contours(out, **keywords):
        return [
            c for c in paper_figure(out, **keywords).axes[0].collections if hasattr(c, "levels")
        ]

    (own,) = contours(summary["settings"]["out"])
    np.testing.assert_allclose(own.allsegs[-1][0].mean(0), [26, 20], atol=0.3)
    assert own.levels[1] == pytest.approx(5 * fields.SIGMA, rel=0.1)
    dirty = library.run(image=summary["settings"]["image"], out=tmp_path / "qu", algorithm="clark")
    assert not contours(tmp_path / "qu")
    assert contours(tmp_path / "qu", total_intensity=summary["products"]["image"])
    with pytest.raises(InputError, match="not a cleaned Stokes I"):
        contours(tmp_path / "qu", total_intensity=dirty["products"]["image"])


@pytest.mark.parametrize(("name", "start"), [("a.pdf", b"%PDF"), ("a.PNG", b"\x89PNG")])
def test_the_figure_is_saved_and_replaces_only_its_like(polclean, out, tmp_path, name, start):
    path = tmp_path / name
    polclean("report", out, "--figure", path)
    assert path.read_bytes().startswith(start)
    assert "--overwrite" in polclean("report", out, "--figure", path, status=2)
    polclean("report", out, "--figure", path, "--overwrite")
    path.write_bytes(start + b" of my own")
    assert "did not write it" in polclean("report", out, "--figure", path, "--overwrite", status=2)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["--figure", "a.jpg"], ".pdf or .png"),
        (["--window", "0,0,48,20"], "last pixel is 47,47"),
        (["--window", "9,9,1,1"], "X0,Y0,X1,Y1"),
    ],
)
def test_a_figure_that_cannot_be_drawn_is_refused(polclean, out, words, complaint):
    assert complaint in polclean("report", out, *words, status=2)


def test_cells_that_shrink_with_frequency_keep_the_figure_and_the_vectors_on_the_sky(tmp_path):
    dirty, psfs = fields.make_cube(2, sources={(40, 24): 0.1})
    keywords = {"out": tmp_path / "out", "maps": "vectors", "vector_channel": 1}
    for name, cube in (("q", dirty.real), ("u", dirty.imag), ("psf", psfs)):
        like = replace(fields.header(cube.shape[1:], (), (1e9, 2e9)), cells_scale=True)
        keywords[name] = tmp_path / name
        with create_image(keywords[name], "miriad", like, unit="Jy/beam", history=[]) as image:
            for channel, plane in enumerate(cube):
                image.write(plane, channel)
    lines = Regions.read(library.run(**keywords, algorithm="clark")["products"]["vectors"])
    drawn = paper_figure(keywords["out"], channel=1).axes[0].wcs.pixel_to_world(24, 40).dec.deg
    listed = np.mean([(line.start.dec.deg, line.end.dec.deg) for line in lines])
    assert (np.array([drawn, listed]) + 30) * 3600 == pytest.approx(8, abs=0.4)


@pytest.mark.parametrize(("total", "is_drawn"), [(1.0, False), (0.0, True)])
def test_an_island_without_stokes_i_is_drawn_only_if_most_of_p_has_none(tmp_path, total, is_drawn):
    sky = [(0, 0, total, 0.05), (20, -14, 0.0, 0.01j), (-30, 30, 0.1, 0.0)]
    vis = tracks.saved(tmp_path / "a.uvfits", tracks.observe(sky))
    library.run(vis=vis, out=tmp_path / "out", stokes="IQU", **tracks.GRID)
    drawn = paper_figure(tmp_path / "out", window=(0, 0, 95, 95)).axes[0].images[0].get_array()
    assert not drawn.mask[48, 48] and drawn.mask[34, 28] != is_drawn
