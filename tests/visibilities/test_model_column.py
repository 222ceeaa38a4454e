"""Saving a model: what it holds, and that nothing can harm the set."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord

import polclean
from polclean import InputError
from polclean.settings.visibilities import ImagingSettings
from polclean.tables import locks
from polclean.visibilities import Grid, Selection
from tests.casa_task.running import PYTEST, python
from tests.support import ROOT, require_program
from tests.tables.holding import open_elsewhere
from tests.visibilities.observations import (
    CELL,
    CIRCULAR,
    GRID,
    LINEAR,
    SETUP,
    SKY,
    assert_equal_images,
    contents,
    imager,
    observe,
    save_images,
    true_model,
    write,
)
from tests.visibilities.test_measurement_set import (
    add_column,
    column,
    edit,
    polarised,
    save,
    tables,
)
from tests.visibilities.test_subtables import set_frames

POINT = np.array([1, 0, 0, 1])
MODEL = polarised(CIRCULAR, times=3)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LOCK_WAIT", 0.1)
    return write(tmp_path / "a.ms", observe(times=3))


def add_field(path):
    """It has every second row."""
    with edit(path / "FIELD") as table:
        table.copyrows(table)
        table.putcell("NAME", 1, "calibrator")
    with edit(path) as table:
        table.putcol("FIELD_ID", np.arange(len(table)) % 2)


def changed(before, path):
    after = contents(path)
    return {name for name in before if before[name] != after.get(name)}


def interrupt(step, done):
    raise KeyboardInterrupt


@pytest.mark.parametrize("correlations", [CIRCULAR, ("XX", "YY", "XY", "YX")])
def test_the_column_gets_the_prediction_and_nothing_else_changes(tmp_path, correlations):
    options = {"frequencies": (1.1e9, 1.05e9, 1e9), "times": 3}
    path = write(tmp_path / "a $HOME::~.ms", observe(correlations, **options))
    before = contents(path)
    for _ in range(2):
        assert save(path, channels_out=2) == []
    assert changed(before, path) == {"table.dat", "table.lock"}
    path = path.rename(tmp_path / "a.ms")
    assert_equal_images(column(path, "MODEL_DATA"), polarised(correlations, **options))
    with edit(path) as table:
        assert table.getkeyword("FIELD") == f"Table: {path}/FIELD"


@pytest.mark.parametrize("feeds", [CIRCULAR, LINEAR])
@pytest.mark.parametrize("convention", ["sum", "galactic", "x east"])
def test_the_model_is_saved_in_the_conventions_of_the_data(tmp_path, feeds, convention):
    rows = observe(feeds, times=3)
    path, sky = write(tmp_path / "a.ms", rows), true_model()
    total = np.zeros(sky.shape)
    for east, north, flux, *_ in SKY:
        total[24 + north, 24 - east] = flux
    if convention == "galactic":
        set_frames(path, "GALACTIC")
        place = SkyCoord(*SETUP.direction, unit="deg", frame="galactic")
        pole = place.position_angle(place.fk5.directional_offset_by(0, 1 * units.arcsec))
        sky = sky * np.exp(2j * pole.rad)
    elif convention == "sum":
        with edit(path) as table:
            table.putkeyword("pyuvdata_polconv", "sum")
        sky, total = 2 * sky, 2 * total
    else:
        with edit(path) as table:
            table.putkeyword("pyuvdata_xorient", "east")
        sky = -sky.conj() if feeds == LINEAR else sky
    images = {"I": total, "Q": sky.real, "U": sky.imag}
    save_images(Selection([path], ImagingSettings()), Grid(sky.shape, CELL), images)
    without_v = observe(feeds, times=3, sky=[(*source[:-1], 0) for source in SKY])
    assert_equal_images(column(path, "MODEL_DATA"), without_v.data)


@pytest.mark.parametrize(
    "damaged", [(20, 5, 1e4), (1e6, 0, 1e8), (1e9, 1e9, -1e11), (1e11, 0, 3), (1, 1, np.nan)]
)
def test_a_damaged_baseline_does_not_hold_up_the_prediction(path, damaged):
    with edit(path) as table:
        table.putcell("UVW", 7, np.array(damaged, float))
    code = "import sys; from tests.visibilities.test_measurement_set import save; save(sys.argv[1])"
    subprocess.run([sys.executable, "-c", code, path], cwd=ROOT, check=True, timeout=60)
    saved = column(path, "MODEL_DATA")
    assert_equal_images(np.delete(saved, 7, 0), np.delete(MODEL, 7, 0))
    assert np.isfinite(saved).all()
    assert saved[7].any() != (abs(damaged[2]) > 1e3)


def test_a_set_without_lock_files_keeps_all_its_rows(path):
    for lock in path.rglob("table.lock"):
        lock.unlink()
    save(path)
    assert_equal_images(column(path, "MODEL_DATA"), MODEL)


def test_a_new_column_has_a_point_of_1_jy_where_nothing_was_imaged(path):
    add_field(path)
    save(path, field="0", channels="0,2")
    expected = np.broadcast_to(POINT, MODEL.shape).astype(complex)
    expected[::2, ::2] = MODEL[::2, ::2]
    assert_equal_images(column(path, "MODEL_DATA"), expected)


@pytest.mark.parametrize("maker", ["shared manager", "own manager", "wsclean"])
def test_stokes_and_channels_that_were_not_imaged_keep_their_model(tmp_path, maker):
    rows = observe(LINEAR, times=3)
    path, others = write(tmp_path / "a.ms", rows), rows.data - polarised(LINEAR, times=3)
    if maker == "wsclean":
        command = "-j 1 -size 64 64 -scale 0.2deg -niter 5 -mgain 0.8 a.ms"
        command = [require_program("wsclean"), *command.split()]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    elif maker == "own manager":
        add_model(path, others, {"TYPE": "StandardStMan", "NAME": "own", "SPEC": {}})
    else:
        add_column(path, "MODEL_DATA", others)
    expected = column(path, "MODEL_DATA")
    assert abs(expected).max() > 0.1
    expected[:, ::2] += polarised(LINEAR, times=3)[:, ::2]
    with edit(path) as table:
        is_shared = all(one["COLUMNS"] != ["MODEL_DATA"] for one in table.getdminfo().values())
    assert is_shared == (maker == "shared manager") or maker == "wsclean"
    assert len(save(path, channels="0,2")) == is_shared
    files = set(path.iterdir())
    assert save(path, channels="0,2") == []
    assert_equal_images(column(path, "MODEL_DATA"), expected)
    assert set(path.iterdir()) == files
    np.testing.assert_array_equal(column(path, "DATA"), rows.data.astype(np.complex64))


def add_model(path, values, manager, **description):
    with edit(path) as table:
        made = tables.makearrcoldesc("MODEL_DATA", 0j, 2, valuetype="complex", **description)
        table.addcols(made, manager)
        table.putcol("MODEL_DATA", values, 0, len(values))


def test_undefined_cells_get_the_default_and_the_others_are_kept(path):
    manager = {"TYPE": "TiledShapeStMan", "NAME": "m", "SPEC": {"DEFAULTTILESHAPE": [4, 3, 8]}}
    add_model(path, np.full((10, 3, 4), 5j), manager)
    save(path, channels="0")
    saved = column(path, "MODEL_DATA")
    assert (saved[:10, 1:] == 5j).all() and (saved[10:, 1:] == POINT).all()
    assert_equal_images(saved[:, 0, 1:3], MODEL[:, 0, 1:3])


def test_a_column_compressed_with_dysco_is_replaced_by_an_exact_one(path):
    spec = {"dataBitCount": 4, "weightBitCount": 12, "distribution": "TruncatedGaussian"}
    spec |= {"normalization": "AF", "studentTNu": 0.0, "distributionTruncation": 2.5}
    manager = {"TYPE": "DyscoStMan", "NAME": "dysco", "SPEC": spec}
    add_model(path, 3 * MODEL, manager, shape=[3, 4], options=5)
    expected = column(path, "MODEL_DATA")
    expected[:, 0, 1:3] = MODEL[:, 0, 1:3]
    (warning,) = save(path, channels="0")
    assert "is now POLCLEAN_0" in warning
    assert_equal_images(column(path, "MODEL_DATA"), expected)


def test_what_a_killed_run_of_0_2_0_left_is_no_obstacle(path):
    add_column(path, "POLCLEAN_0", MODEL)
    (path / ".polclean-model").mkdir()
    (path / ".polclean-model/real").symlink_to(path)
    with edit(path) as table:
        number = len(table.getdminfo())
    for name in (f"table.f{number}", f"table.f{number}_TSM1"):
        (path / name).write_bytes(b"stray")
    save(path)
    assert_equal_images(column(path, "MODEL_DATA"), MODEL)
    assert not (path / ".polclean-model").exists()


def test_another_process_sees_the_new_model_and_can_add_a_column(path):
    save(path, channels="0")
    cell = "float(abs(t.getcell('MODEL_DATA', 0)[1, 1]))"
    with open_elsewhere(path) as ask:
        assert ask(f"[t.lock(), {cell}, t.unlock()][1]") == "0.0"
        save(path)
        assert float(ask(f"[t.lock(), {cell}][1]")) == pytest.approx(abs(MODEL[0, 1, 1]), 1e-3)
        ask("t.addcols(tables.makescacoldesc('NEW', 0))")
    assert len(column(path, "NEW")) == len(MODEL)
    assert_equal_images(column(path, "MODEL_DATA")[..., 1:3], MODEL[..., 1:3])


def test_no_column_is_added_under_another_process(path):
    with open_elsewhere(path) as ask:
        with pytest.raises(InputError, match=f"a.ms is open in process {ask.pid}"):
            save(path)
        assert ask("t.lock(), 'MODEL_DATA' in t.colnames()") == "(None, False)"


def test_a_handle_of_this_process_sees_a_new_column_and_loses_no_flag(path):
    with edit(path) as table:
        table.putcell("FLAG_ROW", 3, True)
        save(path)
        assert_equal_images(table.getcol("MODEL_DATA"), MODEL)
        table.addcols(tables.makescacoldesc("NEW", 0))
    assert column(path, "FLAG_ROW")[3]
    assert_equal_images(column(path, "MODEL_DATA"), MODEL)


@pytest.mark.parametrize("shared", [False, True])
def test_an_interrupted_new_column_is_taken_back(path, shared):
    if shared:
        add_column(path, "MODEL_DATA", 2 * MODEL)
    files = set(path.iterdir())
    with pytest.raises(KeyboardInterrupt):
        save(path, report=interrupt)
    assert set(path.iterdir()) == files
    with edit(path) as table:
        assert [name for name in table.colnames() if re.match("MODEL|POLCLEAN", name)] == [
            "MODEL_DATA"
        ] * shared


def test_an_unfinished_column_is_refused_until_all_of_that_is_saved_again(path):
    add_field(path)
    save(path, field="0")
    with pytest.raises(KeyboardInterrupt):
        save(path, "IQU", interrupt, field="0", channels_out=3)
    for stokes, channels in (("QU", None), ("IQU", "0,2")):
        with pytest.raises(InputError, match=r"unfinished.* Stokes IQU of field 0"):
            save(path, stokes, field="0", channels=channels)
    (warning,) = save(path, field="1")
    assert "still unfinished in field 0" in warning
    with pytest.raises(InputError, match=r"MODEL_DATA of .*a\.ms is unfinished"):
        polclean.run(vis=path, out=path.with_name("o"), data_column="model", field="0", **GRID)
    assert save(path, "IQU", field="0") == []
    imager(path, data_column="model", field="0").residual()


@pytest.mark.parametrize("former", ["none", "shared manager", "ours"])
def test_a_run_is_resumed_after_failing_to_save_and_after_saving(path, former):
    if former != "none":
        save(path) if former == "ours" else add_column(path, "MODEL_DATA", MODEL)
    options = {"vis": path, "out": path.with_name("o"), "save_model": True, "resume": True}
    options |= {"algorithm": "hogbom", "niter": 3, "threads": 1, "quiet": True, **GRID}
    with open_elsewhere(path) as ask:
        ask("t.lock(False)")
        with pytest.raises(polclean.PolcleanError, match=r"products are written.*is locked"):
            polclean.run(**options)
    written = path.with_name("o.summary.json").stat().st_mtime_ns
    for _ in range(2):
        polclean.run(**options)
    assert path.with_name("o.summary.json").stat().st_mtime_ns == written
    assert column(path, "MODEL_DATA").any()


#: Saves in one copy after another. The nth child is killed at its nth call that changes a
#: file, inside casacore or not.
KILLED = """
import ctypes, itertools, os, pathlib, shutil, signal, sys
from tests.visibilities.test_measurement_set import save

source = pathlib.Path(sys.argv[1])
save(shutil.copytree(source, source.with_name("warm.ms")))
for last in itertools.count(1):
    path = shutil.copytree(source, source.with_name(f"killed{last}.ms"))
    if not (child := os.fork()):
        ctypes.CDLL(os.environ["LD_PRELOAD"]).die_at(last)
        save(path, channels_out=2)
        os._exit(0)
    if (status := os.waitpid(child, 0)[1]) != signal.SIGKILL:
        sys.exit(status)
"""
MORTAL = """
#define _GNU_SOURCE
#include <dlfcn.h>
int raise(int);
static int left;
void die_at(int call) { left = call; }
#define MORTAL(name) long name(long a, long b, long c, long d) { \\
    if (left && !--left) raise(9); \\
    return ((long (*)(long, long, long, long)) dlsym(RTLD_NEXT, #name))(a, b, c, d); }
MORTAL(write) MORTAL(pwrite) MORTAL(pwrite64) MORTAL(rename) MORTAL(fsync)
"""


@pytest.mark.parametrize("former", ["none", "shared manager", "ours"])
def test_a_kill_at_any_write_harms_no_data_and_a_rerun_mends_the_model(path, tmp_path, former):
    if former == "ours":
        save(path)
        with edit(path) as table:
            table.putcol("MODEL_DATA", 2 * MODEL)
    elif former == "shared manager":
        add_column(path, "MODEL_DATA", 2 * MODEL)
    old = None if former == "none" else column(path, "MODEL_DATA")
    with edit(path) as table:
        own = table.getdminfo("MODEL_DATA")["SEQNR"] if former == "ours" else None
    before, library = contents(path), tmp_path / "mortal.so"
    compiler = [require_program("cc"), "-shared", "-fPIC", "-w", "-xc", "-", "-o", library, "-ldl"]
    subprocess.run(compiler, input=MORTAL, text=True, check=True)
    env = os.environ | {"TMPDIR": str(tmp_path), "OMP_NUM_THREADS": "1", "LD_PRELOAD": str(library)}
    subprocess.run([sys.executable, "-c", KILLED, path], check=True, cwd=ROOT, env=env)
    outcomes = set()
    for killed in tmp_path.glob("killed*.ms"):
        touched = {name for name in changed(before, killed) if not name.startswith(f"table.f{own}")}
        assert touched <= {"table.dat", "table.lock", "table.info"}
        if own and not (killed / f"table.f{own}").stat().st_size:
            outcomes.add("torn header")
        else:
            np.testing.assert_array_equal(column(killed, "DATA"), column(path, "DATA"))
        try:
            imager(killed, data_column="model")
            found = column(killed, "MODEL_DATA")
            outcomes.add("old" if np.array_equal(found, old) else "new")
            if not np.array_equal(found, old):
                assert_equal_images(found, MODEL)
        except InputError as error:
            outcomes.add(re.search("unfinished|no data column", str(error))[0])
        save(killed)
        assert (killed / "table.info").read_bytes() == before["table.info"]
        assert not list(killed.glob("*.polclean-copy"))
        with tables.table(str(killed), lockoptions="user", ack=False) as table:
            table.lock(False)
            assert_equal_images(table.getcol("MODEL_DATA"), MODEL)
            assert not table.colkeywordnames("MODEL_DATA")
    expected = {"none": {"no data column"}, "ours": {"old", "torn header"}}.get(former, {"old"})
    assert outcomes == expected | {"unfinished", "new"}


#: The disk fills before the save, or while it runs.
FULL = """
import contextlib, os, pathlib, shutil, subprocess, sys
from polclean import PolcleanError
from tests.visibilities.test_measurement_set import column, save

source, disk = map(pathlib.Path, sys.argv[1:])
subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk], check=True)

def fill(*_, free=0):
    with contextlib.suppress(OSError), open(disk / "fill", "ab", buffering=0) as file:
        while True:
            file.write(bytes(4096))
    os.truncate(disk / "fill", (disk / "fill").stat().st_size - free)

for has_model in (False, True):
    for free in (0, 20_000, 200_000, None):
        path = shutil.copytree(source, disk / "a.ms")
        if has_model:
            save(path)
        try:
            if free is None:
                save(path, report=fill, channels_out=3)
            else:
                fill(free=free)
                save(path)
            print("saved")
        except PolcleanError as error:
            print("full" if "is full" in str(error) else error)
        assert (column(path, "DATA") == column(source, "DATA")).all()
        (disk / "fill").unlink()
        save(path)
        shutil.rmtree(path)
"""


def test_a_full_disk_is_named_and_leaves_a_set_that_opens(path, tmp_path):
    unshare = [require_program("unshare"), "-m" if os.geteuid() == 0 else "-rm"]
    (disk := tmp_path / "disk").mkdir()
    trial = subprocess.run([*unshare, "mount", "-t", "tmpfs", "tmpfs", disk], capture_output=True)
    if trial.returncode:
        pytest.skip("needs the right to mount in a namespace")
    printed = subprocess.check_output([*unshare, sys.executable, "-c", FULL, path, disk], cwd=ROOT)
    assert printed.split()[:3] == [b"full"] * 3  # A new column needs room.
    assert printed.split()[4:7] == [b"full", b"full", b"saved"]  # Overwriting needs little.
    assert set(printed.split()) == {b"full", b"saved"}


#: From the first plane on, no byte beyond a file's first 4096 can be written.
REFUSED = """
import resource, sys
from polclean import PolcleanError
from tests.visibilities.test_measurement_set import save
try:
    limit = lambda *_: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
    save(sys.argv[1], report=limit, channels_out=3)
except PolcleanError as error:
    sys.exit(str(error))
"""


@pytest.mark.parametrize("has_model", [False, True])
def test_a_write_that_fails_midway_does_not_abort(path, has_model):
    data = column(path, "DATA")
    if has_model:
        save(path, channels="0")
    command = [sys.executable, "-c", REFUSED, path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.count("\n") == 1, done.stderr
    assert "a.ms could not be written" in done.stderr
    np.testing.assert_array_equal(column(path, "DATA"), data)
    save(path)
    assert_equal_images(column(path, "MODEL_DATA")[..., 1:3], MODEL[..., 1:3])


def test_uvfits_and_the_imaged_column_take_no_model(path):
    with pytest.raises(InputError, match="UVFITS, which has no model column"):
        save(write(path.with_suffix(".uvfits"), observe(times=3)))
    save(path)
    with pytest.raises(InputError, match="the column to be imaged"):
        save(path, data_column="model")


def test_self_calibration_with_casa(casa_env, tmp_path):
    command = "simulate --out s --visibilities ms --telescope vla --scans 2 --size 32 --quiet"
    command = [sys.executable, "-m", "polclean", *command.split(), "--sky", "points"]
    subprocess.run(command, cwd=tmp_path, check=True)
    inside = ROOT / "tests/visibilities/inside_casa.py"
    printed = python(casa_env, tmp_path, "-c", PYTEST, tmp_path / "t", inside)
    assert " passed" in printed and " skipped" not in printed
