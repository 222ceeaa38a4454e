"""Bad images get a clear error, and no error or interrupt leaves a part of a dataset."""

import shutil
import signal
import subprocess

import numpy as np
import pytest

from tests.miriad_task import datasets
from tests.miriad_task.running import caps, make_beam, make_dirty


def replace(task, name, pixels, **items):
    shutil.rmtree(task.folder / name, ignore_errors=True)
    datasets.write(task.folder / name, pixels, **items)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_inputs_and_existing_outputs_are_never_changed(ready):
    ready.run(out="a,b")
    (ready.folder / "empty").mkdir()
    (ready.folder / "link").symlink_to("nowhere")
    before = contents(ready.folder)
    for out in ("a,new", "new,b/", "new,q", "empty,new", "link,new", "new,q/header"):
        assert "already exists" in ready.refusal(out=out)
    assert "already exists" in ready.refusal(resid="new,u")
    assert contents(ready.folder) == before


def test_outputs_need_names_of_their_own_in_a_directory_that_exists(ready):
    assert "Two outputs" in ready.refusal(out="a,./a")
    assert "Two outputs" in ready.refusal(out="a,b", resid="c,a/")
    assert "no directory" in ready.refusal(out="a,absent/b")


def test_paths_may_be_longer_than_the_librarys_buffers(ready):
    deep = ready.folder.joinpath(*["a-long-name" * 5] * 6)
    deep.mkdir(parents=True)
    shutil.copytree(ready.folder / "q", deep / "q")
    (deep / "task.def").write_text("niters=5")
    ready.run("-f", deep / "task.def", map=f"{deep}/q,u", out=f"{deep}/{'m' * 200},{deep}/n")
    assert np.array_equal(datasets.read(deep / "n")[0], ready.run(niters=5).model.imag)


@pytest.mark.parametrize(
    ("name", "items", "expected"),
    [
        ("u", {"crpix1": 3.0}, "different grids"),
        ("u", {"crval2": -0.6}, "different grids"),
        ("u", {"cdelt1": 1e-3}, "different grids"),
        ("u", {"ctype1": "GLON-SIN"}, "different grids"),
        ("u", {"naxis2": 40}, "differ in size"),
        ("u", {"crpix1": float("nan")}, "crpix1"),
        ("q", {"naxis2": 49}, "truncated"),
        ("q", {"naxis1": 65536, "naxis2": 65536}, "truncated"),
        ("q", {"naxis1": 2**31 - 1}, "naxis1"),
        ("q", {"naxis3": 1e300}, "naxis3"),
        ("q", {"naxis1": -4}, "naxis1"),
        ("q", {"naxis": 99}, "naxis"),
        ("q", {"naxis": None}, "naxis"),
        ("q", {"naxis": 4, "naxis2": 24, "naxis4": 2}, "axis 4"),
        ("q", {"naxis2": 12, "naxis3": 4, "ctype3": "STOKES"}, "Stokes parameters"),
        ("beam", {"cdelt2": 1e-3}, "different grids"),
    ],
    ids=str,
)
def test_a_header_that_does_not_fit_is_refused_at_once(ready, dirty, name, items, expected):
    replace(ready, name, dirty.real, **items)
    assert expected in ready.refusal(limits=caps(seconds=2))


def test_a_map_that_cannot_fit_in_memory_is_refused_at_once(ready, dirty):
    for name in "qu":
        replace(ready, name, dirty.real, naxis1=20000, naxis2=20000)
        with (ready.folder / name / "image").open("ab") as sparse:
            sparse.truncate(4 + 4 * 20000**2)
    assert "MiB of memory" in ready.refusal(limits=caps(seconds=2))


def test_what_is_not_an_image_is_named(ready):
    (ready.folder / "q.fits").write_text("SIMPLE  =")
    (ready.folder / "folder").mkdir()
    assert "fits op=xyin" in ready.refusal(map="q.fits,u")
    assert "folder is not a MIRIAD image" in ready.refusal(beam="folder")
    assert '"absent" does not exist' in ready.refusal(model="absent,absent")
    (ready.folder / "u" / "mask").write_bytes(b"\0\0\0\2")
    assert "bytes of mask" in ready.refusal()


def test_a_damaged_header_gives_a_result_or_a_fatal_error(ready):
    path, rng = ready.folder / "q" / "header", np.random.default_rng(7)
    whole = path.read_bytes()
    for trial in range(50):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[rng.integers(len(whole), size=6)] = rng.integers(256, size=6)
        path.write_bytes(damaged.tobytes()[: rng.integers(len(whole)) if trial % 4 == 0 else None])
        run = ready.attempt(niters=1, limits=caps(seconds=2))
        assert run.status == 0 or (run.status == 1 and "### Fatal Error" in run.stderr), trial
    assert not list(ready.folder.glob(".*"))


@pytest.mark.parametrize(
    ("factor", "expected"),
    [(0, "all zero"), (np.nan, "all zero or blanked"), (2, "peaks at"), (-1, "peaks at")],
)
def test_an_unusable_beam_is_refused(ready, beam, factor, expected):
    replace(ready, "beam", beam * factor)
    assert expected in ready.refusal()


def test_a_beam_within_one_percent_of_one_is_scaled(ready, beam):
    expected = ready.run(niters=20).model
    replace(ready, "beam", beam * 1.005)
    run = ready.run(niters=20)
    assert "scaled to 1" in run.stderr
    assert np.allclose(run.model, expected, atol=1e-6)


@pytest.mark.parametrize("name", ["u", "beam"])
def test_an_infinite_pixel_is_refused_with_its_place(ready, name):
    pixels = datasets.read(ready.folder / name)
    pixels[0, 6, 4] = -np.inf
    replace(ready, name, pixels)
    assert f"{name} has an infinite pixel at (5,7,1)" in ready.refusal()


def test_a_map_of_nan_gives_an_empty_model_and_a_warning(task, dirty, beam):
    run = task.given(dirty * np.nan, beam).run()
    assert "blanked" in run.stderr
    assert not run.model.any()


def test_an_initial_model_must_be_a_model_of_these_maps(ready, dirty):
    assert "JY/PIXEL" in ready.refusal(model="q,u")
    replace(ready, "m", dirty.real, bunit="JY/PIXEL", crpix1=10.5)
    assert "different grids" in ready.refusal(model="m,m")
    replace(ready, "m", dirty.real * 1e20, bunit="JY/PIXEL")
    assert "too bright" in ready.refusal(model="m,m")


def test_an_error_in_a_late_plane_leaves_nothing(task, dirty, beam):
    task.given(np.stack([dirty] * 3), np.stack([beam, beam, 0 * beam]))
    assert "Plane 3 of the beam" in task.refusal(resid="r.q,r.u")
    replace(task, "beam", np.stack([beam, beam]))
    assert "one for each plane" in task.refusal()


@pytest.mark.parametrize("room", [100, 5000])
def test_a_full_disk_leaves_nothing(ready, room):
    """With 5000 bytes, the small models are finished before the residuals fail."""
    assert ready.refusal(region="box(20,20,30,30)", resid="r.q,r.u", limits=caps(file_bytes=room))


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupt_ends_the_run_and_leaves_no_output(fast_task, ending):
    beam = make_beam((511, 511))
    task = fast_task.given(np.stack([make_dirty(beam, (256, 256))] * 20), beam)
    with subprocess.Popen(
        task.command(niters="1e12", gain=0.001),
        cwd=task.folder,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stdout if b"Iterations" in line)
        process.send_signal(ending)
        assert process.wait(timeout=2) == -ending
    left = {path.name for path in task.folder.iterdir()} - {"q", "u", "beam"}
    assert all(ending == signal.SIGKILL and name.startswith(".csdiclean-") for name in left)
