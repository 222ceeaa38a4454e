import pickle
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

import polclean
from polclean.errors import InputError
from polclean.telescopes.beams import Dish
from tests.support import ROOT, require_module

CASES = ["VLA:1.4", "VLA:8.4", "ALMA:100", "ALMA:345", "ACA:230"]
CASES += [
    f"EVLA:{ghz}" for ghz in (0.344, 1.05, 1.5, 1.95, 2.3, 3.3, 4.7, 6.4, 9.3, 15, 22, 33, 45)
]


def dish(name, *ghz, **more):
    return Dish.of(name, np.array(ghz) * 1e9, **more)


@pytest.fixture(scope="module")
def of_tclean(casa_env, tmp_path_factory):
    folder = tmp_path_factory.mktemp("beams")
    script = ROOT / "benchmarks/contenders/casa_mosaics.py"
    subprocess.run(
        [sys.executable, script, "beams", folder, *CASES], env=casa_env, cwd=folder, check=True
    )
    return folder


def test_the_beams_of_the_vla_and_alma_are_tcleans(of_tclean, tmp_path):
    errors = {}
    for name in (case.replace(":", "-") for case in CASES):
        theirs, header = fits.getdata(of_tclean / f"{name}.pb.fits", header=True)
        grid = {"size": 64, "cell": f"{header['CDELT2']}deg", "niter": 0, "quiet": True}
        inputs = {"vis": of_tclean / f"{name}.ms", "data_column": "DATA"}
        inputs |= {"beam_model": "VLA.AIRY"} if name.startswith("VLA") else {}
        polclean.run(out=tmp_path / name, pbcor=True, **inputs, **grid)
        ours = fits.getdata(tmp_path / f"{name}.pb.fits")
        assert (theirs > 0.2).sum() > 300
        errors[name] = abs(ours - theirs)[theirs > 0.2].max()
    assert max(errors.values()) < 0.01, errors


@pytest.mark.parametrize(("band", "low", "high"), [("L", 900, 1650), ("UHF", 550, 1050)])
def test_meerkats_beam_is_katbeams_as_the_dish_turns(band, low, high):
    require_module("katbeam")
    from katbeam import JimBeam

    theirs, ours = JimBeam(f"MKAT-AA-{band}-JIM-2020"), dish("MeerKAT", low / 1e3, high / 1e3)
    degrees, turns = np.linspace(0.01, 2, 100), np.exp(2j * np.pi * np.arange(36) / 36)[:, None]
    for mhz in np.linspace(low, high, 23):
        mean = theirs.I(degrees * turns.real, degrees * turns.imag, mhz).mean(axis=0)
        assert abs(ours.at(mhz * 1e6)([60 * degrees]) - mean)[mean > 0.2].max() < 0.002


@pytest.mark.parametrize(
    ("name", "ghz", "arcmin"),
    [("uGMRT", 0.4, 75), ("ASKAP", 0.8875, 105.5), ("GAUS(600)", 2, 10)],
)
def test_half_power_widths(name, ghz, arcmin):
    assert 2 * dish(name, ghz).falls_to(0.5, ghz * 1e9) == pytest.approx(arcmin, rel=0.02)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [("EVLA", 1, 2), ("EVLA", 2.06, 4), ("MeerKAT", 0.856, 1.712), ("ATCA", 1.1, 3.1)],
)
def test_a_beam_is_1_on_axis_falls_outwards_and_has_no_step_in_frequency(name, low, high):
    own, ghz = dish(name, low, high), np.linspace(low, high, 400)
    beams = np.array([own.at(one * 1e9)([np.linspace(0, 30, 50) / one]) for one in ghz])
    assert abs(beams[:, 0] - 1).max() < 1e-6
    assert (np.diff(beams) < 0).all()
    assert abs(np.diff(beams, axis=0)).max() < 0.003


def test_a_dish_can_be_sent_to_a_worker_after_it_has_been_used():
    own = dish("jvla ", 3.0)
    assert pickle.loads(pickle.dumps((own.radius, own)))[1].radius == own.radius


def test_almas_arrays_are_told_apart_by_their_dishes():
    assert [dish("ALMA", 100, diameters=d).name for d in ([12], [7], [])] == ["ALMA", "ACA", "ALMA"]
    with pytest.raises(InputError, match="both 7 and 12 m"):
        dish("ALMA", 100, diameters=[7, 12])


@pytest.mark.parametrize(
    ("name", "ghz", "words"),
    [
        ("Jodrell", 1.4, "'Jodrell', for which there is no model.*`beam_model`.*`pb`"),
        ("", 1.4, "does not name its telescope"),
        ("LOFAR", 0.15, "aperture array.*`pb`.*-apply-primary-beam"),
        ("MeerKAT", 2.6, "2600 MHz.*0.543 to 1.089, 0.855 to 1.713 GHz.*`beam_model`"),
        ("GAUS(0)", 1.4, "no model"),
    ],
)
def test_what_has_no_model_is_refused_with_the_way_out(name, ghz, words):
    with pytest.raises(InputError, match=words):
        dish(name, ghz)
