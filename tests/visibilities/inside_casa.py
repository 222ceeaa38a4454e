"""Self-calibration with CASA's tasks. Run by test_model_column.py, in a folder that has s.ms."""

import contextlib
import shutil
import subprocess
import sys

import casatools
import numpy as np
import pytest
from casatasks import applycal, clearcal, gaincal, partition, setjy

import polclean

RUN = {"size": "32", "stokes": "IQU", "algorithm": "hogbom", "threads": 1}


@contextlib.contextmanager
def opened(path, nomodify=True):
    table = casatools.table()
    table.open(str(path), nomodify=nomodify)
    try:
        yield table
    finally:
        table.close()


@pytest.fixture
def vis(tmp_path):
    """Two fields, each a point of 2 Jy, seen through antennas with phase errors."""
    path = shutil.copytree("s.ms", tmp_path / "s.ms")
    with opened(path / "FIELD", False) as table:
        table.addrows(1)
        table.putcell("NAME", 1, "calibrator")
        for name in ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"):
            table.putcell(name, 1, table.getcell(name, 0) + 0.02)
    with opened(path, False) as table:
        phases = np.random.default_rng(0).normal(0, 0.4, 27)
        errors = np.exp(1j * (phases[table.getcol("ANTENNA1")] - phases[table.getcol("ANTENNA2")]))
        point = np.array([2, 0.3, 0.3, 2])[:, None, None]
        table.putcol("DATA", np.ones_like(table.getcol("DATA")) * point * errors)
        time = table.getcol("TIME")
        table.putcol("FIELD_ID", (time > time.mean()).astype(np.int32))
    return str(path)


def save(vis, niter=60, out=None):
    options = RUN | {"vis": vis, "out": out or f"{vis}.c", "niter": niter, "field": "0"}
    said = []
    polclean.run(**options, save_model=True, overwrite=True, log=lambda _, line: said.append(line))
    return "\n".join(said)


def save_in_another_process(vis, niter=60):
    options = RUN | {"vis": vis, "out": f"{vis}.c", "niter": niter, "field": "0"}
    words = [f"--{key}={value}" for key, value in options.items()]
    command = [sys.executable, "-m", "polclean", "run", *words, "--save-model", "--overwrite"]
    subprocess.run(command, check=True)


def flux_of_model(vis, field):
    """As gaincal sees it."""
    gaincal(vis=vis, caltable=f"{vis}.g", field=field, solint="inf")
    with opened(f"{vis}.g") as table:
        return 2 / np.median(abs(table.getcol("CPARAM"))[~table.getcol("FLAG")]) ** 2


@pytest.mark.parametrize("saver", [save, save_in_another_process])
def test_a_loop_converges_while_a_tool_has_the_set_open(vis, saver):
    saver(vis, niter=1)
    table = casatools.table()
    table.open(vis, nomodify=False)
    assert flux_of_model(vis, "0") < 1
    for _ in range(2):
        gaincal(vis=vis, caltable=f"{vis}.p", field="0", solint="inf", calmode="p")
        applycal(vis=vis, gaintable=f"{vis}.p", field="0", flagbackup=False)
        if saver is not save:
            table.unlock()
        saver(vis)
    assert abs(table.getcell("MODEL_DATA", 0)[0, 0]) == pytest.approx(2, 0.02)
    assert flux_of_model(vis, "0") == pytest.approx(2, 0.02)
    table.close()
    assert flux_of_model(vis, "1") == pytest.approx(1, 0.01)
    assert not [name for name in casatools.table().showcache(False) if name.startswith(vis)]


def test_a_column_is_added_while_casas_tools_have_the_set_open(vis):
    metadata = casatools.msmetadata()
    metadata.open(vis)
    save(vis, niter=1)
    assert flux_of_model(vis, "0") < 0.5
    clearcal(vis=vis)  # It adds a column.
    metadata.close()
    with opened(vis) as table:
        assert {"MODEL_DATA", "CORRECTED_DATA"} <= set(table.colnames())


def add_sources(vis, numbers):
    kinds = {"SOURCE_ID": "int", "SPECTRAL_WINDOW_ID": "int", "NUM_LINES": "int", "CODE": "string"}
    kinds |= {"CALIBRATION_GROUP": "int", "NAME": "string", "TIME": "double", "INTERVAL": "double"}
    common = {
        "dataManagerType": "",
        "dataManagerGroup": "",
        "maxlen": 0,
        "comment": "",
        "option": 0,
    }
    columns = {name: common | {"valueType": kind} for name, kind in kinds.items()}
    for name in ("DIRECTION", "PROPER_MOTION"):
        columns[name] = common | {"valueType": "double", "ndim": 1, "shape": [2], "option": 5}
    with opened(f"{vis}/FIELD", False) as table:
        table.putcol("SOURCE_ID", numbers)
        time, direction = (table.getcolkeywords(name) for name in ("TIME", "PHASE_DIR"))
    units = {"INTERVAL": {"QuantumUnits": ["s"]}, "PROPER_MOTION": {"QuantumUnits": ["rad/s"]}}
    for name, keywords in (units | {"TIME": time, "DIRECTION": direction}).items():
        columns[name]["keywords"] = keywords
    table = casatools.table()
    table.create(f"{vis}/SOURCE", columns, nrow=2)
    table.putcol("SOURCE_ID", [0, 1])
    table.close()
    with opened(vis, False) as table:
        table.putkeyword("SOURCE", f"Table: {vis}/SOURCE")


@pytest.mark.parametrize("sources", [None, [0, 1], [0, 0]])
def test_only_the_imaged_fields_virtual_model_is_cleared(vis, sources):
    def set_flux(field, flux):
        stokes = [flux, 0, 0, 0]
        setjy(vis=vis, field=field, standard="manual", fluxdensity=stokes, usescratch=False)

    if sources:
        add_sources(vis, sources)
    set_flux("0", 8)
    set_flux("1", 5)
    with opened(f"{vis}/SOURCE" if sources else vis) as table:
        assert "definedmodel_field_0" in table.keywordnames()
    assert flux_of_model(vis, "0") == pytest.approx(8, 0.01)
    assert "Removed the virtual model" in save(vis, niter=1)
    assert flux_of_model(vis, "0") < 0.5
    assert flux_of_model(vis, "1") == pytest.approx(5, 0.01)
    if sources == [0, 1]:
        with opened(f"{vis}/SOURCE") as table:
            assert not table.getcell("SOURCE_MODEL", 0) and table.getcell("SOURCE_MODEL", 1)


def test_the_parts_of_a_multi_ms_take_a_model_once_it_has_the_column(vis, tmp_path):
    whole = tmp_path / "s.mms"
    partition(vis=vis, outputvis=str(whole), field="0", separationaxis="baseline", numsubms=2)
    parts = sorted(map(str, whole.glob("SUBMSS/*.ms")))
    with pytest.raises(polclean.InputError, match="only refers to other"):
        save(str(whole))
    with pytest.raises(polclean.InputError, match=r"clearcal\(addmodel=True\)"):
        save(parts, out=tmp_path / "c")
    clearcal(vis=str(whole), addmodel=True)
    save(parts, niter=1, out=tmp_path / "c")
    assert flux_of_model(str(whole), "0") < 0.5
