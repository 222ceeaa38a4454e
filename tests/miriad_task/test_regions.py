"""MIRIAD's region syntax. test_with_miriad.py compares it with cclean itself."""

import numpy as np
import pytest
from astropy.wcs import WCS
from matplotlib.path import Path as Outline

from tests.miriad_task import datasets
from tests.miriad_task.running import Task, caps, flat_field, point_beam, selected

SHAPE = (48, 64)


def boxes(*corners, shape=SHAPE):
    inside = np.zeros(shape, bool)
    for x1, y1, x2, y2 in corners:
        inside[y1 - 1 : y2, x1 - 1 : x2] = True
    return inside


@pytest.fixture
def field(task):
    return task.given(flat_field(SHAPE), point_beam((41, 61)), crpix1=20.0, crpix2=30.0)


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        (None, [(16, 13, 46, 33)]),
        ("images(1)", [(16, 13, 46, 33)]),
        ("box(3,4,10,20)", [(3, 4, 10, 20)]),
        ("b(10.4,19.5,3,4)(1,1)", [(3, 4, 10, 20)]),
        ("box(1,1,5,5),boxes(4,4,64,9)", [(1, 1, 5, 5), (4, 4, 64, 9)]),
        ("quarter", [(17, 13, 48, 36)]),
        ("percentage(100)", [(1, 1, 64, 48)]),
        ("perc(50,25)", [(17, 19, 48, 30)]),
        ("relpix,box(-2,-3,4,5)", [(18, 27, 24, 35)]),
        ("relcenter,box(-2,-3,4,5)", [(31, 22, 37, 30)]),
        ("relcen,box(2)", [(31, 23, 35, 27)]),
        ("arcsec,box(-2,-3,4,5)", [(16, 27, 22, 35)]),
        ("relpix,box(0,0,0,0),abspix,box(1,2,3,4)", [(20, 30, 20, 30), (1, 2, 3, 4)]),
        ("polygon(3,4,10,4,10,20,3,20)", [(3, 4, 10, 20)]),
        ("poly(1,1,9,1,9,9,7,9,7,3,3,3,3,9,1,9)", [(1, 1, 9, 3), (1, 1, 3, 9), (7, 1, 9, 9)]),
    ],
)
def test_a_region_selects_its_pixels(field, region, expected):
    assert np.array_equal(selected(field, region), boxes(*expected))


def test_the_model_is_cropped_to_the_region(field):
    header = field.run(region="box(3,4,10,20)").header
    assert [header[name] for name in ("naxis1", "naxis2", "crpix1", "crpix2")] == [8, 17, 18, 27]


def test_a_polygon_holds_its_inside_and_nothing_over_half_a_pixel_outside(field):
    vertices = [(5, 3), (60, 11), (31, 20), (50, 45), (8, 38), (17, 20)]
    chosen = selected(field, f"polygon({','.join(map(str, np.ravel(vertices)))})")
    y, x = np.indices(SHAPE) + 1
    points, outline = np.column_stack([x.ravel(), y.ravel()]), Outline(vertices)
    inside = outline.contains_points(points).reshape(SHAPE)
    near = outline.contains_points(points, radius=1.01).reshape(SHAPE)
    assert chosen[inside].all()
    assert not chosen[~near].any()


def test_each_shape_has_its_own_planes_and_a_mask_has_its_own_pixels(task):
    task.given(flat_field((3, *SHAPE)), point_beam((95, 127)))
    good = np.random.default_rng(1).random((3, *SHAPE)) < 0.2
    datasets.write(task.folder / "m", np.ones(good.shape), good)
    expected = good.copy()
    expected[1:] |= boxes((1, 1, 5, 5))
    expected[0] |= boxes((17, 13, 48, 36))
    assert np.array_equal(selected(task, "box(1,1,5,5)(3,2),mask(m),quarter(1)"), expected)


def test_a_region_may_have_thousands_of_parts(field):
    y, x = np.nonzero(wanted := np.random.default_rng(2).random(SHAPE) < 0.9)
    lines = (f"box({i},{j},{i},{j})\n" for i, j in zip(x + 1, y + 1, strict=True))
    (field.folder / "many").write_text("".join(lines))
    assert np.array_equal(selected(field, "@many"), wanted)


@pytest.mark.parametrize("projection", ["SIN", "NCP", "TAN", "ARC", "STG", "ZEA", "CAR", "SFL"])
def test_arcsec_follows_the_projection_of_a_wide_field(task, projection):
    types, cell = [f"RA---{projection}", f"DEC--{projection}"], np.radians(0.7)
    grid = {"ctype1": types[0], "ctype2": types[1], "cdelt1": -cell, "cdelt2": cell}
    task.given(flat_field(SHAPE), point_beam((3, 3)), **grid)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crpix, wcs.wcs.cdelt = types, [33, 25], [-0.7, 0.7]
    wcs.wcs.crval = centre = np.degrees([1.0, -0.7])
    offsets = np.array([[17.0, 11.0], [-16.0, -10.0], [-13.0, 12.5], [15.0, -9.0]])
    pixels = wcs.wcs_world2pix(centre + offsets / [np.cos(0.7), 1], 1).round().astype(int)
    region = ",".join(f"box({x},{y},{x},{y})" for x, y in offsets * 3600)
    expected = boxes(*((x, y, x, y) for x, y in pixels))
    assert np.array_equal(selected(task, f"arcsec,{region}"), expected)


@pytest.mark.parametrize(
    ("region", "expected"),
    [
        ("kms,images(1,2)", '"kms" is not supported'),
        ("circle(5,5,2)", '"circle" is not supported'),
        ("box(1,1,65,5)", "beyond the image"),
        ("box(1,1,5,1e30)", "beyond the image"),
        ("arcsec,box(1e9)", "beyond the image"),
        ("images(2)", "beyond the image"),
        ("box(1,1,5)", "xmin,ymin,xmax,ymax"),
        ("box(5)", "half-width"),
        ("box(1,1,5,five)", '"five" is not a number'),
        ("box(1,1,5,5", "Brackets"),
        ("box(1,1,5,5)(1)x", 'end before "x"'),
        ("polygon(1,1,2,2,3,3)", "one line"),
        ("percentage(120)", "1 to 100"),
        ("percentage(0)", "no pixel"),
        ("mask(q)", "has no mask"),
        ("mask(absent)", "does not exist"),
    ],
)
def test_any_other_region_is_refused_by_name(field, region, expected):
    assert expected in field.refusal(region=region)


def test_arcsec_is_refused_in_an_unknown_projection(task):
    task.given(flat_field(SHAPE), point_beam((3, 3)), ctype1="RA---AIT", ctype2="DEC--AIT")
    assert "AIT" in task.refusal(region="arcsec,box(5)")


def fuzzed_region(rng):
    """Sound commands, of which most are then damaged."""

    def numbers(count, top):
        odd = [
            "0",
            "-1",
            "1e9",
            "-1e308",
            "1e999",
            "2147483648",
            "nan",
            "",
            ".",
            "1e",
            "3.5",
            "1d1",
        ]
        words = (
            rng.choice(odd) if rng.random() < 0.04 else rng.integers(1, top) for _ in range(count)
        )
        return f"({','.join(map(str, words))})"

    def command():
        return rng.choice(
            [
                rng.choice(["abspix", "relpix", "relcenter", "arcsec", "quarter", "mask(m)", "@m"]),
                f"box{numbers(rng.choice([4, 4, 4, 1]), 24)}",
                f"polygon{numbers(2 * rng.choice([3, 4, 9, 400]), 24)}",
                f"percentage{numbers(rng.integers(1, 3), 100)}{numbers(1, 3)}",
                f"images{numbers(2, 3)}",
            ]
        )

    text = list(",".join(command() for _ in range(rng.integers(1, 4))))
    for _ in range(rng.choice([0, 0, 1, 2, 8])):
        at = rng.integers(len(text) + 1)
        junk = rng.choice([*"(),()-+.e@#'\" \t\n=%[é\x7f", "", "9" * 400, "(" * 3000, "%s%n"])
        text[at : at + rng.integers(2)] = [junk]
    return "".join(text)


@pytest.mark.parametrize("variant", ["optimised", "checked"])
def test_any_text_as_a_region_gives_a_model_or_a_fatal_error(build, tmp_path, variant):
    task = Task(build(variant), tmp_path).given(flat_field((2, *SHAPE)), point_beam((5, 5)))
    datasets.write(tmp_path / "m", np.ones((2, *SHAPE)), flat_field((2, *SHAPE)).real > 0)
    rng, statuses = np.random.default_rng([4, len(variant)]), []
    for _ in range(200):
        region = fuzzed_region(rng)
        run = task.attempt(region=region, niters=1, clip=0.5, threads=1, limits=caps(2, 256))
        statuses.append(run.status)
        if run.status == 0:
            assert run.model.any(), region
        else:
            assert run.status == 1, region
            assert "### Fatal Error" in run.stderr, region
            assert not list(tmp_path.glob(f"{run.out}.*")), region
    assert not list(tmp_path.glob(".*"))
    assert 30 < sum(statuses) < 170
