import json
import re
import shutil

import numpy as np
import pytest
from astropy.io import fits

import polclean as library
from polclean.diagnostics.report import cube_figures, cycle_figures, plane_figures, write_report
from polclean.diagnostics.report.plane_figures import PlaneViews
from polclean.diagnostics.report.saved_run import FinishedRun
from polclean.diagnostics.simulate import simulate
from polclean.pipeline import read_summary
from polclean.settings.quantities import format_flux
from tests.pipeline.fields import polarised
from tests.support import require_module

PLANE = {"qu-maps", "qu-vectors", "qu-curves"}
MARKUP = "<img src=x onerror=\"document.title='run'\"> $\\frac{ {{7*7}} &amp;"


def clean(folder, out="clean", **settings):
    settings = {"image": folder / "s", "algorithm": "hogbom"} | settings
    library.run(out=folder / out, **settings)
    return folder / out


def observe(folder, **settings):
    return simulate(**{"out": folder / "s", "size": 64, "sky": "jets", "snr": 30} | settings)


def pictures(page):
    return set(re.findall('<figure id="(.*?)">', page.read_text()))


def views_of(out):
    with FinishedRun(out) as run:
        return PlaneViews.read(run, run.planes[0]), run.notes


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    observe(folder)
    return clean(folder)


@pytest.fixture
def copy(plain, tmp_path):
    """The run's products, with its inputs left behind."""
    for path in plain.parent.glob("clean.*"):
        shutil.copy(path, tmp_path)
    return tmp_path / "clean"


def test_the_page_needs_no_other_file_and_markup_in_it_stays_text(tmp_path, browse):
    observe(tmp_path)
    with fits.open(tmp_path / "s.residual.fits", mode="update") as file:
        file[0].header["HISTORY"] = "</td></table><script>document.title='run'</script>"
    path = write_report(clean(tmp_path, MARKUP, niter=5))
    page = browse(path, width=400)
    assert page["title"] == f"polclean: {MARKUP}"
    assert f"{MARKUP}.model.fits" in page["text"]
    assert "</table><script>" in page["text"]
    assert "script" not in page["tags"]
    assert page["pictures"].keys() == PLANE and min(page["pictures"].values()) > 500
    assert set(page["links"]) == {"data:", "#sect"}
    assert page["dead_links"] == page["overflow"] == 0
    assert "the limit on iterations came before the threshold" in page["text"]


def test_a_cube_with_a_flagged_channel_is_drawn_channel_by_channel(data, tmp_path, browse):
    out = clean(tmp_path, image=data / "cube" / "wsclean" / "faraday", niter=30)
    page = browse(write_report(out, channel=3))
    extra = {"spectra", "gallery-image", "gallery-residual"}
    assert page["pictures"].keys() == PLANE | extra
    assert min(page["pictures"].values()) > 500
    assert "Linear polarisation, channel 3" in page["text"]
    assert "1: blank" in page["text"]
    assert "not shown" not in page["text"]


def test_stokes_i_and_v_get_maps_of_their_own_but_no_vectors(data, tmp_path):
    require_module("casacore")
    out = clean(tmp_path, image=data / "vlbi" / "3c273", stokes="IQUV", niter=30)
    assert pictures(write_report(out)) == PLANE | {"i-maps", "i-curves", "v-maps", "v-curves"}


@pytest.mark.parametrize(("format", "separate"), [("casa", False), ("miriad", True)])
def test_every_format_shows_the_same_pixels(plain, tmp_path, format, separate):
    if format == "casa":
        require_module("casacore")
    files = observe(tmp_path, format=format, separate=separate)["products"]
    named = {"image": None} | {k: files[k] for k in ("image", "q", "u", "psf") if k in files}
    (found, _), (expected, _) = views_of(clean(tmp_path, **named)), views_of(plain)
    for kind, view in expected.whole.items():
        np.testing.assert_allclose(found.whole[kind].values, view.values, atol=1e-8)


def test_the_page_owns_up_to_the_residual_outside_the_mask_and_to_the_models_peak(plain, tmp_path):
    out = clean(tmp_path, image=plain.parent / "s", mask="box[[0pix, 0pix], [31pix, 63pix]]")
    residual, model = (abs(polarised(read_summary(out), kind)[0]) for kind in ("residual", "model"))
    page = write_report(out).read_text()
    for peak in (residual[:, :32].max(), residual[:, 32:].max()):
        assert f"<td>{format_flux(peak)}</td>" in page
    (drawn,) = plane_figures.four_maps(views_of(out)[0]).axes[1].images
    assert drawn.norm.vmax == pytest.approx(drawn.get_array().max())
    assert drawn.get_array().argmax() == model.argmax()


def test_a_run_from_visibilities_shows_its_major_cycles_and_its_baselines(tmp_path, browse):
    made = observe(tmp_path, visibilities="uvfits", hours=3, weighting="natural")
    grid = {"size": 64, "cell": f"{made['cell_arcsec']}arcsec", "weighting": "natural"}
    out = clean(tmp_path, image=None, vis=made["products"]["vis"], **grid)
    assert browse(write_report(out))["pictures"].keys() >= PLANE | {"cycles"}
    with FinishedRun(out) as run:
        (record,), psf = run.planes, run.psf(run.planes[0])
    peaks = cycle_figures.cycles_and_coverage(record, psf).axes[0].lines[0].get_ydata()
    assert len(peaks) == record["major_cycles"] + 1
    assert peaks[-1] / peaks[0] == pytest.approx(
        record["peak_residual_jy"] / record["peak_input_jy"]
    )
    with fits.open(made["products"]["vis"]) as file:
        uu, vv = (file[0].data.par(n) * made["frequencies_hz"][0] for n in (0, 1))
    u, v, weights = cycle_figures.uv_weights(*psf)
    found = [np.average(x, weights=weights) for x in (u * u, u * v, v * v)]
    np.testing.assert_allclose(
        found, np.mean([uu * uu, uu * vv, vv * vv], 1), atol=0.1 * max(found)
    )


@pytest.mark.parametrize("mapped", [False, True])
def test_pure_noise_follows_the_rayleigh_curve_even_where_sigma_varies(tmp_path, mapped):
    observe(tmp_path, size=200, snr=0, pixels_per_beam=2)
    if mapped:
        with fits.open(tmp_path / "s.residual.fits", mode="update") as file:
            growth = np.linspace(1, 5, 200, dtype=np.float32)
            file[0].data *= growth
            fits.writeto(tmp_path / "map.fits", 0 * file[0].data + 1e-4 * growth, file[0].header)
    out = clean(tmp_path, noise_map=tmp_path / "map.fits" if mapped else None)
    axes = plane_figures.curves(views_of(out)[0]).axes[1]
    density, edges, _ = next(p for p in axes.patches if p.get_label() == "residual").get_data()
    curve = np.interp((edges[1:] + edges[:-1]) / 2, *axes.lines[0].get_data())
    np.testing.assert_allclose(density, curve, atol=0.05)


def test_standard_clean_has_a_convergence_curve_for_q_and_one_for_u(plain, tmp_path):
    views, _ = views_of(clean(tmp_path, image=plain.parent / "s", mode="separate"))
    lines = {line.get_label(): line for line in plane_figures.curves(views).axes[0].lines}
    for stokes, part in zip("QU", views.record["parts"], strict=True):
        assert lines[f"peak of {stokes}"].get_xdata()[-1] == part["iterations"] > 0


def test_a_wholly_blank_cube_has_a_report_that_says_so(tmp_path):
    observe(tmp_path, channels=2, size=32)
    with fits.open(tmp_path / "s.residual.fits", mode="update") as file:
        file[0].data[:] = np.nan
    assert "This plane is blank" in write_report(clean(tmp_path)).read_text()


def test_a_run_with_no_iterations_and_no_restoration_is_drawn_without_vectors(plain, tmp_path):
    out = clean(tmp_path, image=plain.parent / "s", niter=0, restoration=False)
    assert pictures(write_report(out)) == {"qu-maps", "qu-curves"}


def test_a_folder_can_be_moved_and_lose_its_inputs(tmp_path):
    observe(tmp_path / "first")
    clean(tmp_path / "first")
    out = (tmp_path / "first").rename(tmp_path / "second") / "clean"
    assert views_of(out)[0].whole["dirty"] is not None
    observe(out.parent, seed=1, snr=40, overwrite=True)
    views, (note,) = views_of(out)
    assert views.whole["dirty"] is None and "has changed since the run" in note
    (out.parent / "s.residual.fits").unlink()
    assert "The dirty image is not shown" in write_report(f"{out}.summary.json").read_text()


def test_a_different_report_is_replaced_only_on_request(polclean, copy):
    polclean("report", copy)
    path = copy.with_name("clean.report.html")
    first = path.read_bytes()
    polclean("report", copy)
    path.write_bytes(first + b"<!-- a note -->")
    assert "overwrite" in polclean("report", copy, status=2)
    polclean("report", copy, "--overwrite")
    assert path.read_bytes() == first


def test_overwrite_spares_a_page_that_is_not_a_report(polclean, copy):
    path = copy.with_name("clean.report.html")
    path.write_text("my notes on polclean")
    assert "did not write it" in polclean("report", copy, "--overwrite", status=2)
    assert path.read_text() == "my notes on polclean"


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda summary: summary.update(format_version=2), "format version 2"),
        (lambda summary: summary.update(planes=[]), "not the whole summary"),
        (lambda summary: summary["planes"][0].pop("noise_jy"), "not the whole summary"),
        (lambda summary: summary["planes"][0].update(channel=7), "shape"),
        (lambda summary: summary["products"].update(model="clean.gone.fits"), "clean.gone.fits"),
    ],
)
def test_a_damaged_run_is_refused_and_nothing_is_written(polclean, copy, damage, complaint):
    path = copy.with_name("clean.summary.json")
    summary = json.loads(path.read_text())
    damage(summary)
    path.write_text(json.dumps(summary))
    before = set(copy.parent.iterdir())
    assert complaint in polclean("report", copy, status=2)
    assert set(copy.parent.iterdir()) == before


def test_a_missing_run_or_channel_is_named(polclean, copy):
    assert "other.summary.json" in polclean("report", copy.with_name("other"), status=2)
    assert "no channel 4" in polclean("report", copy, "--channel", 4, status=2)


def test_the_gallery_of_a_survey_cube_is_short_and_holds_the_channel_that_diverged():
    records = [{"channel": channel, "stop_reason": "threshold"} for channel in range(1000)]
    records[317]["stop_reason"] = "diverged"
    shown = [r["channel"] for r in cube_figures.gallery_channels(records, pixels=8192**2)]
    assert len(shown) == 6 and {0, 317, 999} < set(shown)
