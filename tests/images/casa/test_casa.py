"""CASA images, through whichever library this process has."""

import contextlib
import subprocess
import sys
import threading
import time
from dataclasses import replace
from importlib.machinery import PathFinder

import numpy as np
import pytest

from polclean.errors import InputError
from polclean.images import open_image
from polclean.images.casa.parse import parse_header
from polclean.images.casa.reader import Native
from polclean.tables import backend, locks
from tests.images.samples import BEAM, convert, cube_header, find, need, python, read, write
from tests.support import require, writable_copy

need("casa")


def need_python_casacore():
    """For a new interpreter: this one may have hidden it, in order to test casatools alone."""
    require(PathFinder.find_spec("casacore"), "the Python package casacore")


def keywords(path):
    with contextlib.closing(backend().open(path)) as table:
        return table.keywords()


@contextlib.contextmanager
def held_by_another_process(path, write):
    need_python_casacore()
    code = (
        "import sys; from casacore.tables import table\n"
        f"t = table(sys.argv[1], readonly={not write}, lockoptions='user', ack=False)\n"
        f"t.lock(write={write}); print('held', flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, path], **pipes) as process:
        assert process.stdout.readline() == b"held\n"
        yield process


def test_tcleans_residual_has_no_unit_and_only_its_psf_has_the_beams(data):
    with open_image(data / "cube/faraday.residual") as dirty:
        assert (dirty.header.unit, dirty.header.beam()) == ("", None)
        assert (dirty.header.stokes, dirty.header.nchan) == (("I", "Q", "U", "V"), 16)
    with open_image(data / "cube/faraday.psf") as psf:
        assert psf.header.beam(0, 1).major * 3600 == pytest.approx(16.12795)
        assert psf.header.beam(1, 3).major * 3600 == pytest.approx(15.62079)
        assert psf.read(2, 1)[64, 64] == pytest.approx(1)


def test_a_casa_mask_blanks_the_pixels_that_miriads_copy_of_it_does(data):
    casa, miriad = (read(data / f"headers/M17_SWex_unit.{end}")[1] for end in ("image", "miriad"))
    assert 0 < np.isnan(casa).sum() < casa.size / 2
    np.testing.assert_array_equal(casa, miriad)


@pytest.mark.parametrize("name", ["vlbi/3c273.residual", "headers/L55596*", "headers/M17*image"])
def test_a_casa_product_has_its_inputs_coordinates_and_metadata_exactly(data, name, tmp_path):
    source = writable_copy(find(data, name), tmp_path)
    old, new = keywords(source), keywords(convert(source, tmp_path / "b", "casa"))
    for found in (old, new):
        found["coords"]["spectral2"]["wcs"].pop("ctype")  # CASA pads this text with NULs.
    np.testing.assert_equal(new["coords"], old["coords"])
    misc = {k: v for k, v in old.get("miscinfo", {}).items() if k not in ("bmaj", "bmin", "bpa")}
    assert new["miscinfo"] == misc
    assert new.get("ATTRGROUPS", {}).keys() == old.get("ATTRGROUPS", {}).keys()
    assert all(str(tmp_path / "b") in link for link in new.get("ATTRGROUPS", {}).values())
    history = [line.replace("in restoration:", "in restoring:") for line in read(source)[0].history]
    assert read(tmp_path / "b")[0].history == (*history, "made for a test")


def test_a_beam_record_holds_scalars(tmp_path):
    path = write(tmp_path / "a", "casa", cube_header(), beam=lambda c, s: BEAM)
    beam = keywords(path)["imageinfo"]["restoringbeam"]
    assert [type(angle["value"]) for angle in beam.values()] == [float] * 3


def test_an_image_open_in_a_viewer_can_be_read(tmp_path):
    with held_by_another_process(write(tmp_path / "a", "casa", cube_header()), write=False):
        assert np.isfinite(read(tmp_path / "a")[1]).all()


def test_the_wait_for_an_image_being_written_is_bounded_and_names_it(tmp_path, monkeypatch):
    with held_by_another_process(write(tmp_path / "a", "casa", cube_header()), True) as process:
        with monkeypatch.context() as patch:
            patch.setattr(locks, "LOCK_WAIT", 0.3)
            with pytest.raises(InputError, match=f"/a: it is locked .* process {process.pid}"):
                open_image(tmp_path / "a")
        start = time.monotonic()
        threading.Timer(0.3, process.stdin.close).start()
        open_image(tmp_path / "a").close()
        assert time.monotonic() - start >= 0.3


def test_without_either_library_the_message_says_what_to_install(data, tmp_path):
    code = """
import sys
sys.modules["casacore"] = sys.modules["casatools"] = None
from polclean import InputError
from polclean.images import *

assert is_image(sys.argv[1])
header = Header.simple((4, 4), 1e-3)
for format in ("fits", "miriad"):
    create_image(sys.argv[2] + format, format, header, unit="").close()
for attempt in (lambda: open_image(sys.argv[1]), lambda: check_format(header, "casa")):
    try:
        attempt()
    except InputError as error:
        print(error)
"""
    printed = python(code, data / "vlbi/3c273.psf", tmp_path / "a")
    assert printed.count("pip install python-casacore") == 2


def test_axes_that_casacore_has_dropped_keep_their_values_and_stay_dropped(tmp_path):
    coords = keywords(write(tmp_path / "a", "casa", cube_header()))["coords"]
    coords |= {"pixelmap1": np.int32([-1]), "pixelreplace1": np.array([1.0])}
    coords |= {"pixelmap2": np.int32([-1]), "pixelreplace2": np.array([2.0])}
    header = read(tmp_path / "a")[0]
    flat = replace(header, axes=header.axes[:2], stokes=(), native=Native({"coords": coords}, {}))
    header = read(write(tmp_path / "b", "casa", flat))[0]
    assert (header.stokes, header.frequencies.tolist()) == (("U",), [1.2e9])
    found = read(write(tmp_path / "c", "casa", header.with_stokes(["Plinear"])))[0]
    assert (found.stokes, found.frequencies.tolist()) == (("Plinear",), [1.2e9])
    assert [axis.stored for axis in found.axes] == [True, True, False, False]


def test_an_old_images_lsr_is_the_kinematic_one(tmp_path):
    header = read(write(tmp_path / "a", "casa", cube_header()))[0]
    keywords = header.native.keywords
    (name,) = [key for key in keywords["coords"] if key.startswith("spectral")]
    keywords["coords"][name]["system"] = "LSR"
    assert parse_header(keywords, [axis.size for axis in header.axes]).spectral_frame == "LSRK"
