"""Names, permissions, damage and full disks."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from polclean.errors import InputError
from polclean.images import create_image, is_image, open_image
from tests.images.samples import cube_header, fingerprint, noise, python, read, write

#: Makes a new interpreter use the library for CASA images that this one does.
SAME_LIBRARY = "import casatools\n" if "casatools" in sys.modules else ""


@pytest.mark.parametrize(
    "name", ["a b", "$HOME", "${HOME}x", "~", 'it\'s "q"', "a::b", "a+b", "-x[1]*", "é.fits.gz"]
)
def test_a_name_is_only_a_name(format, name, tmp_path, monkeypatch):
    (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / name)
    pixels = noise(cube_header())
    pixels[0, 0, 0, 0] = np.nan
    write(name, format, cube_header(), pixels)
    assert [path.name for path in (tmp_path / name).iterdir()] == [name]
    np.testing.assert_array_equal(read(f"{name}/")[1], pixels)


def test_an_image_can_be_renamed_and_reached_through_a_link(format, tmp_path):
    pixels = noise(cube_header())
    pixels[0, 0, 0, 0] = np.nan
    write(tmp_path / "a", format, cube_header(), pixels).rename(tmp_path / "b")
    (tmp_path / "c").symlink_to("b")
    header, values = read(tmp_path / "c")
    np.testing.assert_array_equal(values, pixels)
    assert header.history == ("made for a test",)


def test_a_missing_name_is_not_tried_as_an_image_expression(format, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("a", format, cube_header())
    with pytest.raises(InputError, match=r"a\+a: no such image"):
        open_image("a+a")


@pytest.mark.parametrize("writable", [True, False])
def test_reading_changes_nothing_not_even_a_lock_file(format, writable, tmp_path):
    pixels = noise(cube_header())
    pixels[0, 0] = np.nan
    write(tmp_path / "a", format, cube_header(), pixels)
    for path in () if writable else tmp_path.rglob("*"):
        path.chmod(0o555)
    before = fingerprint(tmp_path)
    np.testing.assert_array_equal(read(tmp_path / "a")[1], pixels)
    assert fingerprint(tmp_path) == before


def test_an_existing_path_is_never_replaced(format, tmp_path):
    write(tmp_path / "image", format, cube_header())
    (tmp_path / "folder").mkdir()
    (tmp_path / "link").symlink_to("nowhere")
    before = fingerprint(tmp_path / "image")
    for name in ("image", "folder", "link"):
        with pytest.raises(InputError, match=f"{name} already exists"):
            write(tmp_path / name, format, cube_header())
    assert fingerprint(tmp_path / "image") == before
    assert not (tmp_path / "nowhere").exists()


def test_an_unfinished_image_is_no_image_and_an_error_removes_it(format, tmp_path):
    writer = create_image(tmp_path / "a", format, cube_header(), unit="", history=[])
    with pytest.raises(ValueError, match="shape"), writer:
        writer.write(np.ones((6, 7)))
        assert not is_image(tmp_path / "a")
        writer.write(np.ones((7, 6)))
    assert not list(tmp_path.iterdir())


def test_any_truncated_file_is_refused_on_opening(format, tmp_path):
    header = cube_header((40, 50))
    pixels = noise(header)
    pixels[0, 0] = np.nan
    whole = write(tmp_path / "whole", format, header, pixels)
    parts = {
        "fits": ["."],
        "miriad": ["header", "image", "mask"],
        "casa": [
            "table.dat",
            "table.f0",
            "table.f0_TSM0",
            "mask0/table.f0_TSM0",
            "mask0/table.dat",
        ],
    }
    for number, part in enumerate(parts[format]):
        for fraction in (0, 0.02, 0.5, 0.9):
            copy = tmp_path / f"cut{number}-{fraction}"
            (shutil.copytree if whole.is_dir() else shutil.copy)(whole, copy)
            os.truncate(copy / part, int((copy / part).stat().st_size * fraction))
            with pytest.raises(InputError, match=copy.name):
                open_image(copy)


def test_what_is_not_an_image_is_named_for_what_it_is(data, tmp_path):
    (tmp_path / "text").write_text("SIMPLE, but not FITS")
    (tmp_path / "broken.gz").write_bytes(b"\x1f\x8b\x08 and no more")
    os.mkfifo(tmp_path / "pipe")
    cases = {
        data / "vlbi/3c273.uvfits": "visibilities",
        data / "vlbi/3c273.psf/logtable": "table but not an image",
        tmp_path: "folder",
        tmp_path / "text": "not a CASA, FITS or MIRIAD image",
        tmp_path / "pipe": "not a CASA, FITS or MIRIAD image",
        tmp_path / "broken.gz": "damaged",
    }
    for path, words in cases.items():
        assert not is_image(path)
        with pytest.raises(InputError, match=words):
            open_image(path)
    assert not is_image("circle[[1pix, 2pix], 3pix]" * 1000)
    assert not is_image("a\0b")


def test_running_out_of_room_at_any_point_is_an_error_that_leaves_nothing(format, tmp_path):
    """A limit on a file's size fails a write as a full disk does, and needs no privileges."""
    code = """
import resource, signal, sys
from pathlib import Path
import numpy as np
from polclean import PolcleanError
from polclean.images import Header, create_image, open_image

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
header = Header.simple((200, 200), 1e-3, (0, 0), [1e9, 2e9])
for limit in (0, 100, 5_000, 300_000, 639_000, 700_000, 1_000_000, 9_000_000):
    path = Path(sys.argv[1], str(limit))
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        with create_image(path, sys.argv[2], header, unit="", history=["x" * 70] * 12000) as out:
            out.write(np.ones((200, 200)), 1, 1)
    except (OSError, PolcleanError) as error:
        assert str(path) in str(error) and not path.exists(), error
        print("refused")
    else:
        with open_image(path) as image:
            print(int(image.read(1, 1).sum()), len(image.header.history))
"""
    outcomes = python(SAME_LIBRARY + code, tmp_path, format).splitlines()[-8:]
    assert outcomes[:6] == ["refused"] * 6
    assert outcomes[-1] == "40000 12000"


def test_a_disk_that_fills_at_any_step_is_an_error_and_never_a_crash(format, tmp_path):
    code = """
import shutil, sys
from pathlib import Path
import numpy as np
from polclean import PolcleanError
from polclean.images import Header, create_image, open_image

disk, header = Path(sys.argv[1]), Header.simple((200, 200), 1e-3, (0, 0), [1e9, 2e9])
for moment, left in np.ndindex(4, 5):
    def step(number):
        if number == moment:
            size = max(0, shutil.disk_usage(disk).free - left * 400_000)
            (disk / "filler").write_bytes(bytes(size))
    try:
        step(0)
        with create_image(disk / "a", sys.argv[2], header, unit="", history=["x"] * 500) as out:
            step(1)
            out.write(np.ones((200, 200)), 1, 1)
            step(2)
            out.write(np.full((200, 200), np.nan), 0, 1)
            step(3)
    except (OSError, PolcleanError) as error:
        assert "No space" in str(error) and not (disk / "a").exists(), error
        print("outcome:refused")
    else:
        with open_image(disk / "a") as image:
            assert image.read(1, 1).all() and np.isnan(image.read()).all()
        print("outcome:written")
    for path in disk.iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
"""
    # The small disk exists only in the child's own mount namespace.
    script = 'mount -t tmpfs -o size=4m none "$0" && exec "$@"'
    on_small_disk = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, tmp_path]
    if not shutil.which("unshare") or subprocess.run([*on_small_disk, "true"]).returncode:
        pytest.skip("needs leave to mount a small file system")
    command = [*on_small_disk, sys.executable, "-c", SAME_LIBRARY + code, tmp_path, format]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    outcomes = [word for word in done.stdout.split() if word.startswith("outcome")]
    assert outcomes[::5] == ["outcome:refused"] * 4
    assert outcomes[4::5] == ["outcome:written"] * 4


def test_memory_does_not_grow_with_the_number_of_channels(format, tmp_path):
    code = """
import resource, sys
import numpy as np
from polclean.images import Header, create_image, open_image

plane = np.ones((256, 256), "f4")
plane[0, 0] = np.nan
for count in (8, 400):
    header = Header.simple(plane.shape, 1e-3, (0, 0), 1e9 + 1e6 * np.arange(count), ["Q"])
    with create_image(f"{sys.argv[1]}/{count}", sys.argv[2], header, unit="", history=[]) as out:
        for channel in range(count):
            out.write(plane, channel)
    with open_image(out.path) as image:
        assert all(image.read(channel)[1, 1] == 1 for channel in range(count))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(peak // 1024 if sys.platform == "darwin" else peak)
"""
    few, many = map(int, python(SAME_LIBRARY + code, tmp_path, format).split()[-2:])
    assert many - few < 10_000  # In kB; the cube is 100,000.


def test_a_format_imports_only_what_it_needs(format, tmp_path):
    code = """
import sys
from polclean.images import *

with open_image(sys.argv[1]) as image:
    header = image.header.with_stokes(["Plinear"])
    with create_image(sys.argv[1] + ".out", image.format, header, unit="", history=[]) as out:
        out.write(image.read(), beam=Beam(1, 1, 0))
with open_image(out.path) as product:
    assert grid_difference(product.header, header) is None
region_mask("circle[[150deg, -40deg], 2arcsec]", header)
print(*sys.modules)
"""
    if SAME_LIBRARY:
        pytest.skip("casatools imports what it likes")
    loaded = set(python(code, write(tmp_path / "a", format, cube_header())).split())
    heavy = {"astropy", "astropy.wcs", "astropy.coordinates", "scipy", "radio_beam", "regions"}
    heavy |= {"casacore", "casacore.images", "casatools"}
    assert loaded & heavy == {"casa": {"casacore"}, "fits": {"astropy"}, "miriad": set()}[format]
