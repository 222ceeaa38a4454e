"""Whole runs from visibilities."""

import json
import logging
import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import polclean
from polclean import InputError, cli
from polclean.images import open_image
from polclean.pipeline.execution.cluster import Cleaner
from polclean.pipeline.execution.dispatch import Execution
from polclean.pipeline.major_cycles import Channel, shortened
from tests.support import require_module
from tests.visibilities.observations import (
    CELL,
    CIRCULAR,
    GRID,
    LINEAR,
    SKY,
    assert_equal_images,
    contents,
    direct,
    imager,
    observe,
    phase,
    true_model,
    write,
)
from tests.walkthrough import walk_through

FREQUENCIES = (0.8e9, 0.9e9, 1.0e9, 1.1e9)
OPTIONS = {"size": 96, "cell": "0.12deg", "weighting": "natural", "threads": 1}
#: These skies have no spectra.
OPTIONS["channels_out"] = 1


def observed(correlations=CIRCULAR, **options):
    return observe(correlations, FREQUENCIES, **{"times": 24, "noise": 0.1, **options})


def run(vis, out="clean", **options):
    first = vis[0] if isinstance(vis, list) else vis
    return polclean.run(vis=vis, out=first.with_name(out), **{**OPTIONS, **options})


def read(summary, kind, channel=0):
    with open_image(summary["products"][kind]) as image:
        q, u = (image.read(channel, image.header.stokes.index(name)) for name in "QU")
    return q + 1j * u


def less_model(rows, model, cell=CELL / 2):
    """The rows less a model's visibilities, by a direct sum."""
    y, x = np.nonzero(model)
    middle = len(model) // 2
    waves = np.exp(1j * phase(rows.uvw, rows.frequencies, (middle - x) * cell, (y - middle) * cell))
    q, u = waves @ model[y, x].real, waves @ model[y, x].imag
    terms = {"RL": q + 1j * u, "LR": q - 1j * u, "XX": q, "YY": -q, "XY": u, "YX": u}
    return replace(
        rows, data=rows.data - np.stack([terms.get(c, 0 * q) for c in rows.correlations], -1)
    )


@pytest.fixture
def vis(tmp_path):
    return write(tmp_path / "a.uvfits", observed())


@pytest.mark.parametrize("correlations", [CIRCULAR, LINEAR], ids=["circular", "linear"])
def test_a_wide_field_with_lost_hands_is_cleaned_to_the_noise(tmp_path, correlations):
    rows = observed(correlations)
    rows.flags[::3, :, 1] = True
    path = write(tmp_path / "a.ms", rows)
    before = contents(path)
    summary = run(path, algorithm="clark", **GRID)
    (plane,) = summary["planes"]
    assert plane["stop_reason"] == "threshold" and 1 < plane["major_cycles"] < 8
    assert_equal_images(read(summary, "dirty"), direct([rows]))
    model, residual = read(summary, "model"), read(summary, "residual")
    assert abs(residual - direct([less_model(rows, model, CELL)])).max() < 0.1 * plane["noise_jy"]
    assert residual.real.std() == pytest.approx(plane["noise_jy"], rel=0.25)
    assert_equal_images(model, true_model(), 0.03)
    psf = read(summary, "psf")
    if correlations == CIRCULAR:
        psf = psf.real + 1j * fits.getdata(summary["products"]["psf_imag"]).squeeze()
    assert ("psf_imag" in summary["products"]) == (correlations == CIRCULAR)
    assert_equal_images(psf, direct([rows], (96, 96), psf=True))
    assert contents(path) == before


def test_two_options_are_enough_and_a_source_lands_at_its_place_on_the_sky(tmp_path, capsys):
    rows = observed(sky=[(0, 0, 0, 0, 0, 0)])
    rows.uvw *= 60
    east, north = np.radians([[0.03], [0.05]])
    wave = np.exp(1j * phase(rows.uvw, rows.frequencies, east, north))
    rows.data += wave * [2, 0.6 - 0.8j, 0.6 + 0.8j, 2]
    path, out = write(tmp_path / "a.uvfits", rows), tmp_path / "clean"
    assert cli.main(["run", "--vis", str(path), "--out", str(out), "--report"]) == 0
    assert "Imaging DATA of field 'target'" in capsys.readouterr().out
    kinds = ("model", "residual", "image", "mask", "poli", "pola", "dirty", "psf")
    kinds += "rm", "rm_error", "rm_peak", "rm_angle", "rm_angle_error"
    names = {f"{kind}.fits" for kind in kinds} | {"summary.json", "report.html"}
    names |= {"rmsf.txt", "components.ecsv"}
    assert {file.name.removeprefix("clean.") for file in tmp_path.glob("clean.*")} == names
    assert "not shown" not in (tmp_path / "clean.report.html").read_text()
    poli, header = fits.getdata(f"{out}.poli.fits", header=True)
    y, x = np.unravel_index(poli.argmax(), poli.shape[2:])
    place = WCS(header).celestial.pixel_to_world_values(x, y)
    assert place == pytest.approx(
        (150 + 0.03 / np.cos(np.radians(30.05)), 30.05), abs=header["CDELT2"]
    )
    assert poli.max() == pytest.approx(1, abs=0.08) and header["OBJECT"] == "target"
    assert fits.getdata(f"{out}.pola.fits")[0, 0, y, x] == pytest.approx(-26.57, abs=0.5)
    assert cli.main(["info", "--json", str(path)]) == 0
    (field,) = json.loads(capsys.readouterr().out)["fields"]
    assert (field["size"], field["cell_arcsec"]) == pytest.approx(
        (poli.shape[-1], header["CDELT2"] * 3600)
    )


def test_baselines_on_one_line_get_a_beam_across_that_line_and_a_warning(tmp_path):
    rows = observed()
    rows.uvw[:] = rows.uvw[:, :1] * [np.sin(0.5), np.cos(0.5), 0]
    summary = run(write(tmp_path / "a.uvfits", rows), niter=0)
    major, minor, angle = summary["planes"][0]["restoring_beam"].values()
    assert (major, angle) == pytest.approx((24 * 432, np.degrees(0.5) - 90)) and minor < major / 2
    assert "on one line" in summary["warnings"][0]


def test_data_without_noise_end_on_the_threshold(tmp_path):
    summary = run(write(tmp_path / "a.uvfits", observed(noise=0)))
    assert summary["planes"][0]["stop_reason"] == "threshold"
    assert abs(read(summary, "residual")).max() < 2e-3


@pytest.mark.parametrize("format", ["casa", "miriad"])
def test_i_and_v_are_cleaned_on_request_in_any_format(vis, format):
    if format == "casa":
        require_module("casacore")
    summary = run(vis, stokes="IQUV", format=format, algorithm="clark")
    fluxes = [flux for plane in summary["planes"] for flux in plane["model_flux_jy"]]
    assert fluxes == pytest.approx(np.sum(SKY, 0)[2:], abs=0.03)
    assert read(summary, "image")[48 + 28, 48 - 18] == pytest.approx(0.6 - 0.8j, abs=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "separate"},
        {"noise_model": "covariance"},
        {"local_noise": True},
        {"deep_nsigma": 2},
    ],
)
def test_the_settings_for_images_work_too(tmp_path, options):
    rows = observed()
    rows.flags[::4, :, 2] = True
    summary = run(write(tmp_path / "a.uvfits", rows), algorithm="clark", **options)
    assert summary["planes"][0]["stop_reason"] == "threshold"
    assert read(summary, "image")[48 + 28, 48 - 18] == pytest.approx(0.6 - 0.8j, abs=0.02)


def test_masks_start_models_and_niter_mean_what_they_do_for_images(vis):
    first = run(vis, "first", algorithm="hogbom", niter=10, mask="box[[20pix,70pix],[40pix,85pix]]")
    assert (first["planes"][0]["stop_reason"], first["planes"][0]["iterations"]) == ("niter", 10)
    assert not read(first, "model")[:70].any()
    again = run(vis, "again", niter=0, start_model=vis.with_name("first"))
    for kind in ("model", "residual", "dirty"):
        assert_equal_images(read(again, kind), read(first, kind), 1e-3)
    assert run(vis, "few", major_cycles=1)["planes"][0]["stop_reason"] == "niter"


def test_the_summary_has_the_threshold_that_gain_errors_have_raised(data, tmp_path):
    vis = data / "visibilities/science/0235+164E_Ku.uvf"
    (plane,) = polclean.run(vis=vis, size=128, out=tmp_path / "out")["planes"]
    assert plane["stop_reason"] == "threshold"
    assert 8 * plane["visibility_noise_jy"] < plane["peak_residual_jy"]
    assert plane["peak_residual_jy"] < 1.25 * plane["threshold_jy"]


def test_the_floor_of_a_shallow_cycle_is_not_the_threshold(vis):
    (plane,) = run(vis, algorithm="clark", major_cycles=1)["planes"]
    assert plane["threshold_jy"] <= 4 * plane["noise_jy"] < plane["peak_residual_jy"]


def test_a_source_beyond_the_edge_is_taken_out_and_reported(tmp_path):
    path = write(tmp_path / "a.uvfits", observed(sky=[*SKY, (31, -8, 0, 0.5, 0.5, 0)], times=60))
    kept, removed = (run(path, str(on), outliers=on, major_cycles=6) for on in (False, True))
    (plane,) = removed["planes"]
    assert list(plane["outlier"].values()) == pytest.approx([31 * 864, -8 * 864], abs=500)
    assert (
        "beyond the image's edge" in removed["warnings"][0] and "outlier" not in kept["planes"][0]
    )
    assert read(removed, "residual").real.std() < 1.5 * plane["visibility_noise_jy"]
    assert_equal_images(read(removed, "dirty"), read(kept, "dirty"))
    assert read(removed, "image")[76, 30] == pytest.approx(0.6 - 0.8j, abs=0.01)


def test_a_step_that_overshoots_is_cut_to_the_least_misfit(tmp_path):
    rows = observed()
    rows.flags[::3, :, 1] = True
    own = imager(write(tmp_path / "a.uvfits", rows))
    dirty, psf = own.residual(), own.psf()[0]
    model, result = 3 * true_model(), polclean.clean(dirty.image, psf, niter=0)
    channel = shortened(Channel(None, dirty), Channel(model, own.residual(model), result), 1 / 3)
    assert_equal_images(channel.model, true_model(), 0.01)
    measured = own.residual(channel.model)
    assert abs(channel.residual.image - measured.image).max() < 1e-4
    assert channel.residual.misfit == pytest.approx(measured.misfit, rel=0.01)


@pytest.fixture
def cube(tmp_path):
    rows = observed()
    rows.flags[:, 1] = True
    return write(tmp_path / "a.ms", rows)


CUBE = {"channels_out": 4, "algorithm": "clark"}


@pytest.mark.parametrize("joined", [False, True])
def test_a_cube_has_a_blank_flagged_channel_and_a_common_beam(cube, joined):
    summary = run(cube, **CUBE, restoring_beam="common", join_channels=joined, rmtools=True)
    reasons = [plane["stop_reason"] for plane in summary["planes"]]
    assert reasons == ["threshold", "blank", "threshold", "threshold"]
    assert np.loadtxt(summary["products"]["rmtools.frequencies"]) == pytest.approx(FREQUENCIES)
    assert np.isnan(read(summary, "image", 1)).all()
    for channel in (0, 2, 3):
        assert read(summary, "image", channel)[76, 30] == pytest.approx(0.6 - 0.8j, abs=0.03)


def test_workers_and_a_resumed_run_give_what_one_process_does(cube):
    def interrupt(state):
        if state.planes_done == 3:
            raise KeyboardInterrupt

    stages = set()
    alone = run(
        cube, "alone", **CUBE, progress=lambda state: stages.add(state.stage and state.stage.name)
    )
    assert stages >= {"reading", "PSF", "dirty image", "major cycle"}
    with pytest.raises(KeyboardInterrupt):
        run(cube, "resumed", **CUBE, progress=interrupt)
    resumed = run(cube, "resumed", **CUBE, resume=True)
    assert resumed["execution"]["planes_resumed"] == 3
    for other in (resumed, run(cube, "shared", **CUBE, workers=2)):
        for kind in ("image", "dirty", "psf"):
            for channel in range(4):
                np.testing.assert_allclose(
                    read(other, kind, channel), read(alone, kind, channel), atol=1e-5
                )


def test_a_worker_can_pass_on_its_job_as_it_came(cube, monkeypatch):
    copies = []

    def as_a_worker(work, task, save):
        cleaner = pickle.loads(Cleaner.pickled(work.job, work.checkpoints))
        copies.append(pickle.dumps(cleaner))
        cleaner.clean(pickle.dumps(task))
        copies.append(pickle.dumps(cleaner))
        work.deliver(work.checkpoints.load(*task))

    monkeypatch.setattr(Execution, "_here", as_a_worker)
    run(cube, algorithm="clark")
    assert len(copies) == 2 and len(set(copies)) == 1


def test_the_saved_model_is_the_models_prediction_and_is_no_change_to_the_run(tmp_path):
    rows = observed(LINEAR)
    path = write(tmp_path / "a.ms", rows)
    from casacore.tables import table

    summary = run(path, algorithm="clark")
    lines = []
    for _ in range(2):
        again = run(
            path,
            algorithm="clark",
            save_model=True,
            resume=True,
            log=lambda *said: lines.append(said),
        )
        assert again["fingerprint"] == summary["fingerprint"]
    assert sum("Saved the model" in line for level, line in lines if level == logging.INFO) == 2
    with table(str(path), ack=False) as saved:
        predicted = saved.getcol("MODEL_DATA")
    assert_equal_images(predicted, rows.data - less_model(rows, read(summary, "model")).data)


def test_several_files_are_given_as_a_list_or_with_commas(tmp_path):
    paths = [write(tmp_path / f"{n}.uvfits", observed(seed=n)) for n in range(2)]
    listed = run(paths, niter=0, wsclean_names=True)
    assert listed["inputs"]["vis"] == [str(path) for path in paths]
    assert listed["planes"][0]["visibilities"] == 2 * 28 * 24 * 4
    for words in ([",".join(map(str, paths))], map(str, paths)):
        args = cli.build_parser().parse_args(["run", "--vis", *words])
        assert polclean.settings.RunSettings(vis=args.vis).vis == tuple(map(str, paths))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"size": 60000, "cell": "1arcsec", "memory_limit": 4}, "GiB of memory.*smaller `size`"),
        ({"cell": "3deg", "size": 16, "uv_range": "12m,"}, "too large for every baseline"),
        ({"channels_out": 5}, "has 4 channels"),
        ({"channels": "2-9"}, "has channels 0-3"),
        ({"spw": 1}, "has windows 0"),
        ({"uv_range": "1km,"}, "outside `uv_range`"),
        ({"uv_range": "5,10"}, "MIN,MAX with units"),
        ({"cell": "3"}, "with its unit"),
        ({"psf": "a.psf"}, "`psf` is for images"),
        ({"join_channels": True}, "needs a cube"),
        ({"save_model": True}, "no model column"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(vis, options, cause):
    with pytest.raises(InputError, match=cause):
        run(vis, **options)
    assert list(vis.parent.iterdir()) == [vis]


def test_baselines_in_the_wrong_unit_are_refused(tmp_path):
    rows = observed()
    rows.uvw *= [3e9, 3e9, 0]
    with pytest.raises(InputError, match=r"a\.uvfits: the beam is .* wrong unit"):
        run(write(tmp_path / "a.uvfits", rows), cell=None)


def test_standard_clean_says_why_it_cannot_use_one_cross_hand(tmp_path):
    rows = observed()
    rows.flags[..., 2] = True
    with pytest.raises(InputError, match="needs both RL and LR"):
        run(write(tmp_path / "a.uvfits", rows), mode="separate")


def test_settings_for_visibilities_are_refused_with_images_and_unknown_to_casa():
    from polclean_casa import polclean as task

    with pytest.raises(InputError, match="`cell` needs `vis`"):
        polclean.run(image="a", out="b", cell="1arcsec")
    assert not {"vis", "field", "spw", "cell", "weighting", "robust"} & set(task.arguments)


def test_3c_111_matches_its_observers_image(data, tmp_path):
    stem = data / "visibilities/science/3C111_Q_2014_05_08"
    header = fits.getheader(f"{stem}.qcln")  # A peak in Jy/beam depends on the beam.
    beam = ",".join(f"{header[key]}deg" for key in ("BMAJ", "BMIN", "BPA"))
    summary = polclean.run(
        vis=f"{stem}.uvf", out=tmp_path / "a", size=256, cell="0.04mas", restoring_beam=beam
    )
    peaks = []
    for image, header in (
        (read(summary, "image"), fits.getheader(summary["products"]["image"])),
        (
            (fits.getdata(f"{stem}.qcln") + 1j * fits.getdata(f"{stem}.ucln")).squeeze(),
            fits.getheader(f"{stem}.qcln"),
        ),
    ):
        y, x = np.unravel_index(abs(image).argmax(), image.shape)
        place = [(p + 1 - header[f"CRPIX{n}"]) * header[f"CDELT{n}"] for n, p in ((1, x), (2, y))]
        peaks.append((complex(*place), image[y, x], header["BMIN"]))
    (here, ours, beam), (there, theirs, _) = peaks
    assert abs(here - there) < beam / 3
    assert abs(ours) == pytest.approx(abs(theirs), rel=0.1)
    assert abs(np.angle(ours / theirs, deg=True)) / 2 < 5


@pytest.mark.parametrize("size", [128, 192])
def test_a_small_field_of_few_baselines_is_cleaned_far_below_its_sidelobes(data, tmp_path, size):
    """Högbom's flux is the check. The EHT's sidelobes are so high that they pass for errors."""
    keywords = {"vis": data / "visibilities/science/oj287_eht.uvfits", "size": size}
    ours, hogbom = (
        complex(
            *polclean.run(**keywords, **way, out=tmp_path / str(n))["planes"][0]["model_flux_jy"]
        )
        for n, way in enumerate([{}, {"algorithm": "hogbom", "threshold": "5mJy"}])
    )
    assert ours == pytest.approx(hogbom, rel=0.05)


def test_the_walk_through_runs_as_printed(tmp_path):
    assert "--cell" in walk_through("docs/visibilities.md", tmp_path)
    (plane,) = json.loads((tmp_path / "clean.summary.json").read_text())["planes"]
    assert (plane["stop_reason"], plane["major_cycles"]) == ("threshold", 1)
