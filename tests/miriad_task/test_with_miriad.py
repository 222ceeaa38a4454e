"""Against a real MIRIAD, when one is on the PATH. The site patch needs its source, in $MIRSRC."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from polclean.engine import Gaussian, restore
from polclean.images import create_image, open_image
from tests.miriad_task import datasets
from tests.miriad_task.running import (
    SOURCE,
    Task,
    difference,
    flat_field,
    make,
    point_beam,
    selected,
)

pytestmark = pytest.mark.usefixtures("miriad")


def shell(folder, *words, stdin=None, **variables):
    env = {**os.environ, **{name: str(value) for name, value in variables.items()}}
    done = subprocess.run(words, cwd=folder, input=stdin, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def assert_same_pixels(task, regions):
    cclean = Task("cclean", task.folder)
    for region in regions:
        assert np.array_equal(selected(task, region), selected(cclean, region)), region


@pytest.mark.parametrize("shape", [(48, 64), (45, 51)])
def test_each_region_form_selects_the_pixels_that_cclean_selects(fast_task, shape):
    cube = (3, *shape)
    task = fast_task.given(flat_field(cube), point_beam((63, 64)), crpix1=20.5, crpix2=30.0)
    datasets.write(task.folder / "m", np.ones(cube), flat_field(cube).real > 0.5)
    datasets.write(task.folder / "flat", np.ones((30, 40)), flat_field((30, 40)).real > 0)
    regions = [
        *(None, "images", "images(2)", "i(3,2)", "quarter", "quart(2,3)", "relpix", "p(40)"),
        *(
            "box(3,4,10,20)",
            "box(10.5,20.49,3,4)(2)",
            "box(0,0,40,40)",
            "box(1,1,9,9),box(5,5,20,7)",
        ),
        *("relpix,box(-2,-3,4,5)", "relcen,box(-2.5,-3,4,5)", "rel,box(6)", "relp,box(6)"),
        *("arcsec,box(-7.2,-3,4.1,5)", "a,box(6.2)", "arcsec,poly(-9.2,-8,10.2,-2,0.2,12)(1,2)"),
        *("relpix,box(0,0,1,1),abspix,box(1,2,3,4)(3)", "mask(m)", "mask(flat),box(1,1,4,4)(3)"),
        *(f"percentage({n})" for n in (*range(5, 101, 5), 33.4)),
        "perc(30,70)(2)",
    ]
    assert_same_pixels(task, regions)


def test_polygons_select_the_pixels_that_cclean_selects(fast_task):
    task = fast_task.given(flat_field((48, 64)), point_beam((95, 127)))
    rng, regions = np.random.default_rng(3), ["poly(1,1,9,1,9,9,7,9,7,3,3,3,3,9,1,9)"]
    for sides in rng.integers(3, 12, 60):
        turns = (np.arange(sides) + rng.uniform(0, 0.45, sides)) / sides + rng.random()
        points = rng.uniform(8, 22, sides) * np.exp(2j * np.pi * turns * rng.choice([-1, 1]))
        regions.append(f"relcen,poly({','.join(f'{p.real:.1f},{p.imag:.1f}' for p in points)})")
    assert_same_pixels(task, regions)


@pytest.mark.parametrize(
    "projection", ["NCP", "SIN", "TAN", "ARC", "STG", "ZEA", "CAR", "SFL", "GLS"]
)
def test_arcsec_in_a_wide_rotated_field_is_ccleans(fast_task, projection):
    grid = {"ctype1": f"RA---{projection}", "ctype2": f"DEC--{projection}", "llrot": 0.2}
    task = fast_task.given(
        flat_field((64, 64)), point_beam((127, 127)), cdelt1=-0.01, cdelt2=0.012, **grid
    )
    offsets = np.random.default_rng(5).uniform(-42000, 42000, (20, 2)).round()
    assert_same_pixels(task, ["arcsec," + ",".join(f"box({x},{y},{x},{y})" for x, y in offsets)])


@pytest.mark.parametrize("beam_shape", [(64, 64), (63, 95), (48, 70), (127, 127)])
def test_the_default_region_and_blanks_are_ccleans(fast_task, beam_shape):
    good = flat_field((48, 64)).real > -0.8
    assert_same_pixels(fast_task.given(flat_field((48, 64)), point_beam(beam_shape), good), [None])


def test_the_defaults_and_the_header_are_ccleans(atca):
    task = atca("jets")
    region = "arcsec,box(-60,-90,75,80)"
    ours, theirs = task.run(region=region), Task("cclean", task.folder).run(region=region)
    assert ours.counts[0] == theirs.counts[0]
    assert re.search("Clip Level: .*", theirs.stdout)[0] in ours.stdout
    for run in (ours, theirs):
        assert run.counts[-2] < 250 <= run.counts[-1] == run.header["niters"]
    assert ours.header | {"niters": 0} == theirs.header | {"niters": 0}


def test_under_a_point_beam_the_model_is_ccleans(fast_task, dirty):
    """There cclean's sums over the clipped pixels equal the paper's over all."""
    task = fast_task.given(dirty, point_beam((95, 127)))
    keywords = {"cutoff": "0.3,0.2", "niters": "1e5", "clip": 0.8, "region": "quarter"}
    ours, theirs = task.run(**keywords), Task("cclean", task.folder).run(**keywords)
    assert ours.counts == theirs.counts
    assert difference(ours.model, theirs.model) < 1e-4
    again = Task("cclean", task.folder).run(
        out="a.q,a.u", model=f"{ours.out}.q,{ours.out}.u", niters=1
    )
    assert (
        difference(
            task.run(model=f"{theirs.out}.q,{theirs.out}.u", niters=1).model, again.pair("a")
        )
        < 1e-4
    )


@pytest.mark.parametrize("writer", ["csdiclean", "python"])
def test_restor_restores_our_models(atca, writer):
    task = atca("jets")
    run = task.run(region="box(70,60,200,190)", nsigma=4, niters="1e6", resid="r.q,r.u")
    model = f"{run.out}.q"
    if writer == "python":
        model = "python.q"
        with (
            open_image(task.folder / "q") as like,
            create_image(
                task.folder / model, "miriad", like.header, unit="Jy/pixel", history=[]
            ) as new,
        ):
            new.write(run.model.real)
    inputs = ["restor", "map=q", "beam=beam", f"model={model}"]
    assert "###" not in shell(task.folder, *inputs, "out=restored", "fwhm=9,9")
    shell(task.folder, *inputs, "out=left", "mode=residual")
    variance = (9 / 1.5) ** 2 / (8 * np.log(2))
    residual = run.pair("r").real
    expected = restore(run.model.real, residual, Gaussian(variance, variance, 0))
    for name, pixels in (("left", residual), ("restored", expected)):
        assert np.abs(datasets.read(task.folder / name)[0] - pixels).max() < 1e-4 * expected.max()


def test_uvmodel_subtracts_our_models_from_the_visibilities(fast_task, miriad):
    folder = fast_task.folder
    (folder / "sky").write_text("1 12 -18 0 0 0 20 30 0\n")
    shell(
        folder,
        *(
            "uvgen",
            "source=sky",
            f"ant={miriad}/cat/3.0a.ant",
            "baseunit=-51.0204",
            "telescop=atca",
        ),
        *("corr=0,1,0,1", "freq=1.4", "radec=0,-60", "harange=-6,6,0.1", "lat=-30", "out=vis"),
        *("stokes=xx,yy,xy,yx", "systemp=0"),
    )
    invert = ["invert", "imsize=128", "cell=3", "sup=0", "options=double,mfs"]
    shell(folder, *invert, "vis=vis", "stokes=q,u", "map=q,u", "beam=beam")
    run = fast_task.run(region="quarter", cutoff=1e-3, niters="1e6")
    for s in "qu":
        shell(folder, "uvaver", "vis=vis", f"stokes={s}", f"out=vis.{s}")
        subtract = ["uvmodel", "options=subtract,mfs", f"model={run.out}.{s}"]
        shell(folder, *subtract, f"vis=vis.{s}", f"out=less.{s}")
        shell(folder, *invert, f"vis=less.{s}", f"stokes={s}", f"map=left.{s}")
        before, after = (np.abs(datasets.read(folder / name)).max() for name in (s, f"left.{s}"))
        assert after < 0.03 * before


def test_doc_makes_the_same_help_page(build, tmp_path):
    page = shell(tmp_path, "doc", "-f", SOURCE / "csdiclean_help.for")
    assert page == build("optimised").with_suffix(".doc").read_text()


def test_mirhelp_inp_and_go_find_the_installed_task(fast_task, dirty, beam):
    task, home = fast_task.given(dirty, beam), fast_task.folder / "site"
    make("install", f"BUILD={task.program.parent}", f"PREFIX={home}")
    env = {"MIRBIN": home / "bin", "MIRPDOC": home / "doc", "MIRDEF": ".", "MIRPAGER": "cat"}
    env["PATH"] = f"{home / 'bin'}:{os.environ['PATH']}"
    assert "Key: nsigma" in shell(task.folder, "mirhelp", "csdiclean", **env)
    session = "task csdiclean\nmap=q,u\nbeam=beam\nout=go.q,go.u\nniters=30\ninp\ngo\nexit\n"
    assert re.search(r"niters += +30", shell(task.folder, "miriad", stdin=session, **env))
    again = task.run("out=f.q,f.u", "-f", "csdiclean.def", map=None, beam=None, out=None)
    assert np.array_equal(again.pair("go"), task.run(niters=30).model)
    assert np.array_equal(again.pair("go"), again.pair("f"))


def test_the_task_links_against_miriads_libmir(miriad, fast_task, dirty, beam):
    if not list(miriad.glob("lib/libmir.*")):
        pytest.skip("this MIRIAD was installed without its libmir")
    folder = fast_task.folder / "build"
    make(f"BUILD={folder}", "FFLAGS=-O0", MIR=str(miriad))
    assert "casa" not in shell(folder, "ldd", "csdiclean")
    expected = fast_task.given(dirty, beam).run(niters=50).model
    task = Task(folder / "csdiclean", fast_task.folder)
    assert difference(task.run(niters=50, out="m.q,m.u").pair("m"), expected) < 1e-5
    assert "beyond the image" in task.refusal(region="images(5)", out="n.q,n.u")


def test_the_site_patch_applies_and_builds(fast_task, dirty, beam):
    if not os.environ.get("MIRSRC"):
        pytest.skip("needs $MIRSRC, a MIRIAD source tree that builds on this machine")
    folder = fast_task.folder
    shutil.copytree(
        os.environ["MIRSRC"], folder / "tree", ignore=shutil.ignore_patterns("build", ".git")
    )
    make("patch", f"BUILD={folder}")
    shell(folder / "tree", "patch", "-p1", "-i", folder / "csdiclean.patch")
    shell(folder, "cmake", "-S", "tree", "-B", "build")
    shell(folder, "cmake", "--build", "build", "-j2", "--target", "csdiclean", "csdiclean_help")
    shell(folder, "cmake", "--install", "build/src/csdiclean", "--prefix", folder / "site")
    assert Path(folder / "site/doc/csdiclean.doc").read_text().startswith("%N csdiclean")
    expected = fast_task.given(dirty, beam).run(niters=50).model
    run = Task(folder / "site/bin/csdiclean", folder).run(niters=50, out="m.q,m.u")
    assert difference(run.pair("m"), expected) < 1e-5


def test_the_documented_differences_from_cclean_are_real(fast_task, dirty, beam):
    good = np.ones(dirty.shape, bool)
    good[:, :4] = False
    ours = fast_task.given(dirty, beam, good)
    theirs = Task("cclean", ours.folder)
    first = ours.run(region="box(35,10,50,25)").out
    narrower = {"region": "box(15,28,30,40)", "model": f"{first}.q,{first}.u"}
    assert [task.run(cutoff=10).model.any() for task in (ours, theirs)] == [False, True]
    assert [task.run(**narrower).model[:25].any() for task in (ours, theirs)] == [True, False]
    assert [task.run().header["naxis1"] for task in (ours, theirs)] == [64, 60]
    assert [task.attempt(mode="other").status for task in (ours, theirs)] == [1, 0]
    datasets.write(ours.folder / "small", beam[31:64, 47:80])
    wide = {"beam": "small", "region": "perc(100)"}
    assert [task.attempt(**wide).status for task in (ours, theirs)] == [0, 1]
