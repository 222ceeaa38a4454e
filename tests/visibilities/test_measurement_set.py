import os
import subprocess
import sys

import numpy as np
import pytest

from polclean import InputError
from polclean.settings.visibilities import ImagingSettings
from polclean.tables import locks
from polclean.visibilities import Grid, Selection, check_model_column
from tests.support import require_module
from tests.visibilities.observations import (
    CELL,
    CIRCULAR,
    SKY,
    assert_equal_images,
    contents,
    direct,
    imager,
    observe,
    save_images,
    true_model,
    write,
)

require_module("casacore")
from casacore import tables  # noqa: E402


def edit(path):
    return tables.table(str(path), readonly=False, ack=False)


def column(path, name):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(name)


def add_column(path, name, values):
    """In the storage manager that the scalar columns share."""
    with edit(path) as table:
        table.addcols(tables.makearrcoldesc(name, 0j, ndim=2, valuetype="complex"))
        table.putcol(name, values)


def save(path, stokes="QU", report=lambda step, done: None, **options):
    model = true_model()
    selection = Selection([path], ImagingSettings(**options))
    check_model_column(selection, stokes)
    images = {"I": np.abs(model), "Q": model.real, "U": model.imag}
    images = {name: images[name] for name in stokes}
    return save_images(selection, Grid(model.shape, CELL), images, report=report)


def polarised(correlations, **options):
    return observe(
        correlations, sky=[(e, n, 0, q, u, 0) for e, n, _, q, u, _ in SKY], **options
    ).data


@pytest.fixture
def rows():
    return observe(times=3)


def test_corrected_data_is_the_default_and_any_column_can_be_named(tmp_path, rows):
    path = write(tmp_path / "a.ms", rows)
    add_column(path, "CORRECTED_DATA", 2 * rows.data)
    add_column(path, "x from y", 3 * rows.data)
    for name, factor in ((None, 2), ("data", 1), ("corrected", 2), ("x from y", 3)):
        assert_equal_images(
            imager(path, data_column=name).residual().image, factor * direct([rows])
        )
    with pytest.raises(InputError, match=r"no data column 'DATA\*2'. It has CORRECTED_DATA, DATA"):
        imager(path, data_column="DATA*2")


def test_several_fields_need_a_choice_and_names_are_only_text(tmp_path, rows):
    path = write(tmp_path / "a.ms", rows)
    odd = "b' || TRUE || '"
    with edit(path / "FIELD") as table:
        table.addrows(2)
        for row, name in ((1, odd), (2, "unobserved")):
            table.putcell("NAME", row, name)
            table.putcell("PHASE_DIR", row, np.array([[1.0, 0.5]]))
    with edit(path) as table:
        table.putcol("FIELD_ID", np.arange(len(rows.uvw)) % 2)
    with pytest.raises(InputError, match=r"2 fields: 0 \('target'\), 1 .*Choose one with `field`"):
        imager(path)
    with pytest.raises(InputError, match="has no field '0 or 1'"):
        imager(path, field="0 or 1")
    rows.flags[::2] = True
    for name in (odd, "1"):
        assert_equal_images(imager(path, field=name).residual().image, direct([rows]))


def test_weights_come_from_the_spectrum_then_the_row_and_are_else_one(tmp_path, rows):
    path = write(tmp_path / "a.ms", rows)
    with edit(path) as table:
        table.removecols("WEIGHT_SPECTRUM")
        table.addcols(tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float"))
        table.putcol("WEIGHT_SPECTRUM", rows.weights[:20], 0, 20)
        table.putcell("FLAG_ROW", 5, True)
    rows.weights[20:], rows.flags[5] = rows.weights[20:, :1], True
    assert_equal_images(imager(path).residual().image, direct([rows]))
    with edit(path) as table:
        table.removecols(["WEIGHT_SPECTRUM", "WEIGHT"])
    rows.weights[:] = 1
    assert_equal_images(imager(path).residual().image, direct([rows]))


def test_reading_changes_nothing_even_without_lock_files_and_under_an_odd_name(tmp_path, rows):
    path = write(tmp_path / "$HOME::~ a.ms", rows)
    for lock in path.rglob("table.lock"):
        lock.unlink()
    before = contents(path)
    assert_equal_images(imager(path).residual().image, direct([rows]))
    assert contents(path) == before


def test_a_selection_made_by_casacore_is_read_but_takes_no_model(tmp_path, rows):
    with edit(write(tmp_path / "a.ms", rows)) as table:
        table.query("ANTENNA1 > 1", name=str(tmp_path / "part.ms")).close()
    rows.flags[rows.antennas[:, 0] <= 1] = True
    assert_equal_images(imager(tmp_path / "part.ms").residual().image, direct([rows]))
    with pytest.raises(InputError, match="only refers to other"):
        save(tmp_path / "part.ms")


def test_a_set_that_is_being_written_is_refused_after_a_wait(tmp_path, rows, monkeypatch):
    monkeypatch.setattr(locks, "LOCK_WAIT", 0.1)
    path = write(tmp_path / "a.ms", rows)
    holder = (
        "import sys; from casacore.tables import table\n"
        "t = table(sys.argv[1], readonly=False, lockoptions='permanent', ack=False)\n"
        "print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holder, path], **pipes) as process:
        process.stdout.readline()
        with pytest.raises(InputError, match=f"a.ms: it is locked .* process {process.pid}"):
            imager(path)


@pytest.mark.parametrize("victim", ["table.dat", "table.f0", "largest", "FIELD/table.f0"])
def test_a_truncated_set_is_refused(tmp_path, victim):
    path = write(tmp_path / "a.ms", observe(times=300))
    file = max(path.glob("*TSM*"), key=os.path.getsize) if victim == "largest" else path / victim
    os.truncate(file, file.stat().st_size // 8)
    with pytest.raises(InputError, match="damaged or incomplete"):
        imager(path)


def test_rotated_receptors_draw_a_warning(tmp_path, rows):
    path = write(tmp_path / "a.ms", rows)
    assert not Selection([path], ImagingSettings()).warnings
    with edit(path / "FEED") as table:
        table.putcell("RECEPTOR_ANGLE", 2, np.radians([-45, 45]))
    (warning,) = Selection([path], ImagingSettings()).warnings
    assert "rotated by -45°" in warning


def test_a_file_is_given_once(tmp_path, rows):
    first = write(tmp_path / "a.ms", rows)
    with pytest.raises(InputError, match="given twice"):
        imager(first, first)


WITH_CASATOOLS = """
import sys, numpy, casatools
from polclean.settings.visibilities import ImagingSettings
from polclean.visibilities import Grid, Imager, Selection, save_model
from polclean.visibilities.imaging import Prediction
from polclean.visibilities.mosaic.layout import Layout
settings = ImagingSettings(weighting="natural", channels="0,2", spw="0")
selection, model = Selection(["a.ms"], settings), numpy.load("model.npy")
grid = Grid(model.shape, float(sys.argv[1]))
numpy.save("dirty.npy", Imager(selection, selection.band, "QU", grid, settings).residual().image)
for _ in range(2):
    save_model(selection, Layout(grid), lambda plane: {"QU": Prediction(model)})
assert "casacore" not in sys.modules
tool = casatools.ms()
tool.fromfits("imported.ms", "a.uvfits")
tool.close()
"""


def test_casatools_reads_and_saves_as_casacore_does_and_imports_our_uvfits(
    tmp_path, rows, casa_env
):
    path = write(tmp_path / "a.ms", rows, observe(frequencies=(2e9, 2.1e9, 2.2e9), times=1), rows)
    write(tmp_path / "a.uvfits", rows)
    np.save(tmp_path / "model.npy", true_model())
    command = [sys.executable, "-c", WITH_CASATOOLS, str(CELL)]
    subprocess.run(command, cwd=tmp_path, env=casa_env, check=True)
    assert_equal_images(imager(tmp_path / "imported.ms").residual().image, direct([rows]))
    rows.flags[:, 1] = True
    assert_equal_images(np.load(tmp_path / "dirty.npy"), direct([rows]))
    expected = np.where(rows.flags, [1, 0, 0, 1], polarised(CIRCULAR, times=3))
    assert_equal_images(column(path, "MODEL_DATA")[-len(expected) :], expected)
