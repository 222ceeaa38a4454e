import json
import shlex
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from polclean.diagnostics.simulate import simulate
from polclean.diagnostics.suite import model_error
from polclean.engine import convolve
from polclean.images import open_image
from tests.support import require_module

SMALL = {"size": 64, "scans": 10}


def read_p(*paths, channel=0):
    with open_image(paths[0]) as q, open_image(paths[-1]) as u:
        return q.read(channel, q.header.stokes.index("Q")) + 1j * u.read(
            channel, u.header.stokes.index("U")
        )


def read_pair(products, key, **where):
    return read_p(*(products[k] for k in (key, f"q.{key}", f"u.{key}") if k in products), **where)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("format", ["fits", "casa", "miriad"])
def test_the_printed_command_cleans_the_simulation_back_to_its_sky(polclean, tmp_path, format):
    if format == "casa":
        require_module("casacore")
    out = tmp_path / "a $im"
    options = ("--format", format, "--size", 96, "--sky", "jets", "--snr", 300)
    said = polclean("simulate", "--out", out, *options)
    polclean(*shlex.split(said.splitlines()[-1])[1:], "--algorithm", "hogbom")
    simulated, cleaned = (
        json.loads((tmp_path / name).read_text())
        for name in ("a $im.simulation.json", "a $im.clean.summary.json")
    )
    assert cleaned["inputs"]["format"] == format
    assert ("q" in simulated["products"]) == (format == "miriad")
    model, sky = read_pair(cleaned["products"], "model"), read_pair(simulated["products"], "sky")
    assert model_error(model, sky, 5) < 0.3


def test_each_channel_is_its_sky_convolved_with_its_psf_plus_noise(tmp_path):
    products = simulate(out=tmp_path / "s", channels=3, noise="2mJy", snr=300, **SMALL)["products"]
    noises = []
    for channel in range(3):
        with open_image(products["psf"]) as psf:
            response = convolve(read_p(products["sky"], channel=channel), psf.read(channel))
        noises.append((read_p(products["image"], channel=channel) - response).ravel())
        assert [noises[-1].real.std(), noises[-1].imag.std()] == pytest.approx([2e-3] * 2, rel=0.2)
        if channel == 1:
            assert abs(response).max() == pytest.approx(300 * 2e-3, rel=1e-4)
    assert abs(np.corrcoef(noises)[0, 1]) < 0.2


def test_a_cubes_angle_goes_as_wavelength_squared_and_its_beam_as_wavelength(tmp_path):
    products = simulate(out=tmp_path / "s", channels=4, rotation_measure=-30, **SMALL)["products"]
    with open_image(products["psf"]) as psf:
        hertz, majors = psf.header.frequencies, [psf.header.beam(c).major for c in range(4)]
    flux = [read_p(products["sky"], channel=channel).sum() for channel in range(4)]
    slope = np.polyfit((299_792_458 / hertz) ** 2, np.unwrap(np.angle(flux)) / 2, 1)[0]
    assert slope == pytest.approx(-30, abs=1e-3)
    np.testing.assert_allclose(majors * hertz, majors[0] * hertz[0], rtol=0.1)


def test_an_east_west_array_has_a_beam_stretched_north_south_by_cosec_declination(tmp_path):
    products = simulate(out=tmp_path / "s", size=64, hours=12, declination=-45)["products"]
    with open_image(products["psf"]) as psf:
        beam = psf.header.beam()
    assert beam.major / beam.minor == pytest.approx(2**0.5, rel=0.03)
    assert abs(beam.pa) < 1
    # The longest baseline is 5.9 km, and the beam is a little wider than λ/2B.
    assert 0.5 < np.radians(beam.minor) / (299_792_458 / 2.1e9 / 5939) < 1.5


@pytest.mark.parametrize(("cut", "side"), [(False, 130), (True, 65)])
def test_the_psf_peaks_at_its_reference_pixel(tmp_path, cut, side):
    products = simulate(out=tmp_path / "s", size=65, scans=10, cut_psf=cut)["products"]
    with open_image(products["psf"]) as psf:
        x, y = map(int, psf.header.reference_pixel)
        assert psf.header.shape == (side, side)
        assert psf.read()[y, x] == 1


def test_an_earlier_simulation_is_replaced_only_on_request_and_then_wholly(polclean, tmp_path):
    command = ("simulate", "--out", tmp_path / "s", "--size", 32)
    polclean(*command)
    before = contents(tmp_path)
    assert "overwrite" in polclean(*command, "--format", "miriad", status=2)
    assert contents(tmp_path) == before
    polclean(*command, "--format", "miriad", "--overwrite")
    assert not list(tmp_path.glob("*.fits"))


def test_overwrite_spares_a_real_observation_of_the_same_name(polclean, tmp_path):
    fits.writeto(tmp_path / "s.residual.fits", np.ones((4, 4), np.float32))
    before = contents(tmp_path)
    said = polclean("simulate", "--out", tmp_path / "s", "--overwrite", status=2)
    assert "s.residual.fits" in said
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--declination 60", "never high enough"),
        ("--declination 0", "on a line"),
        ("--size 3", "size"),
        ("--noise 1parsec", "noise"),
        ("--telescope vla --frequency 1e7 --size 512", "too wide"),
    ],
)
def test_an_impossible_observation_is_refused_and_nothing_is_written(
    polclean, tmp_path, options, complaint
):
    out = tmp_path / "new" / "s"
    assert complaint in polclean("simulate", "--out", out, *options.split(), status=2)
    assert not list(tmp_path.iterdir())


def test_a_second_demo_adds_its_files_and_leaves_those_of_the_first(polclean, tmp_path):
    polclean("demo", "--out", tmp_path)
    first = contents(tmp_path)
    assert {"demo.png", "demo.clean.report.html", "demo.clean.image.fits"} < {p.name for p in first}
    summary = json.loads(first[tmp_path / "demo.clean.summary.json"])
    assert summary["planes"][0]["stop_reason"] == "threshold"
    model, sky = read_p(summary["products"]["model"]), read_p(tmp_path / "demo.reference.sky.fits")
    assert model_error(model, sky, 5) < 0.2
    assert "demo-2.clean.report.html" in polclean("demo", "--out", tmp_path)
    assert first.items() < contents(tmp_path).items()


def test_listing_the_commands_loads_no_numpy():
    code = "import sys, polclean.cli as c; c.build_parser(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
