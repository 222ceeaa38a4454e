import gzip
import re
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from polclean import InputError
from polclean.settings.visibilities import ImagingSettings
from polclean.visibilities import Coverage, Selection, choose_grid, is_visibilities
from polclean.visibilities.selection import open_visibilities
from polclean.visibilities.uvfits.recognising import is_uvfits
from tests.visibilities.observations import (
    LIGHT,
    assert_equal_images,
    direct,
    imager,
    observe,
    write,
)
from tests.visibilities.uvfits_files import as_table, observed, write_as_aips


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    return write_as_aips(tmp_path_factory.mktemp("uvfits") / "a.uvf", observed())


def test_a_multi_source_file_gives_the_chosen_source_and_ifs(sample):
    rows = observed()
    with pytest.raises(InputError, match=r"3 \('calibrator'\), 4 \('target'\)"):
        imager(sample)
    assert Selection([sample], ImagingSettings(field="target")).field.direction == (20, 40)
    rows.flags[::2] = True
    assert_equal_images(imager(sample, field="target").residual().image, direct([rows]))
    rows.flags[:, :3] = True
    assert_equal_images(
        imager(sample, field="4", spw="1", channels="1").residual().image, direct([rows])
    )


def test_a_calibration_table_draws_a_warning_and_missing_frequencies_a_refusal(tmp_path):
    rows = observed()
    path = write_as_aips(tmp_path / "a", rows, CL={"TIME": [0.0]})
    assert "does not apply" in Selection([path], ImagingSettings(field="3")).warnings[0]
    with pytest.raises(InputError, match="no table of their frequencies"):
        imager(write_as_aips(tmp_path / "b", rows, FQ=None), field="3")


@pytest.mark.parametrize("length", [100, 2880, 6000, -2900, -4000])
def test_a_truncated_file_is_refused(sample, tmp_path, length):
    (tmp_path / "cut").write_bytes(sample.read_bytes()[:length])
    with pytest.raises(InputError, match="truncated"):
        imager(tmp_path / "cut", field="3")


def test_other_files_are_refused_by_what_they_are(sample, tmp_path):
    fits.writeto(tmp_path / "image", np.zeros((4, 4)))
    (tmp_path / "packed").write_bytes(gzip.compress(sample.read_bytes()))
    assert is_visibilities(sample)
    for name, cause in {
        "image": "not UVFITS",
        "packed": "unpack",
        "none": "No such",
        "": "neither",
    }.items():
        assert not is_visibilities(tmp_path / name)
        with pytest.raises(InputError, match=cause):
            imager(tmp_path / name)


def test_the_chosen_grid_holds_every_baseline_and_the_primary_beam(tmp_path):
    rows = observe()
    rows.uvw *= 50
    selection = Selection([write(tmp_path / "a.uvfits", rows)], ImagingSettings())
    grid = choose_grid(selection, ImagingSettings())
    assert 5 <= 1 / (grid.cell * Coverage.of(selection).longest) < 5.5
    assert 1 <= grid.cell * grid.shape[0] / (1.2 * LIGHT / 1e9 / 25) < 1.2
    with pytest.raises(InputError, match="beyond the horizon"):
        choose_grid(selection, ImagingSettings(size="512", cell="1deg"))


def test_recognising_a_file_does_not_load_astropy(sample):
    code = (
        "import pathlib, sys; from polclean.visibilities.uvfits.recognising import is_uvfits;"
        "print(is_uvfits(pathlib.Path(sys.argv[1])), 'astropy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code, sample]).split() == [
        b"True",
        b"False",
    ]


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("tables", [1, 3])
def test_a_uv_table_gives_the_image_of_its_rows(tmp_path, compressed, tables):
    rows = observed()
    rows.flags[5:9, 1] = True
    rows.weights[:] = rows.weights[:, :1, :1]
    groups = write_as_aips(tmp_path / "groups", rows)
    path = as_table(groups, tmp_path / "table", compressed, np.array_split(np.arange(28), tables))
    assert is_uvfits(path)
    rows.flags[::2] = True
    assert_equal_images(imager(path, field="target").residual().image, direct([rows]))


def test_the_pieces_of_a_uv_table_are_imaged_together(sample, tmp_path):
    pieces = [
        as_table(sample, tmp_path / str(n), False, [part], f"AIPS   IPIECE= {n} NPIECE= 2")
        for n, part in enumerate(np.split(np.arange(28), 2), 1)
    ]
    assert "is piece 2 of 2" in open_visibilities(pieces[1]).notes[0]
    assert_equal_images(*(imager(*f, field="4").residual().image for f in (pieces, [sample])))
    pieces[0].write_bytes(pieces[0].read_bytes()[:-2900])
    with pytest.raises(InputError, match="truncated"):
        imager(pieces[0], field="4")


def test_integers_are_scaled_and_blanks_are_missing(tmp_path):
    rows = observed()
    rows.flags[3:7, 2] = True
    with fits.open(write_as_aips(tmp_path / "floats", rows)) as file:
        header, groups = file[0].header.copy(), file[0].data
        parameters = np.stack([groups.par(n) for n in range(len(groups.parnames))], 1)
        cells = np.array(groups.data)
        scales = [1e-15] * 3 + [1, 1e-6, 1]
        header.update({f"PSCAL{n}": scale for n, scale in enumerate(scales, 1)})
        header.update(BITPIX=32, BSCALE=1e-6, BZERO=0.5, BLANK=12345)
        stored = np.rint((cells - 0.5) / 1e-6)
        stored[cells[..., 2] < 0] = 12345, 12345, 1e6
        body = np.hstack([np.rint(parameters / scales), stored.reshape(28, -1)]).astype(">i4")
        tables = (tmp_path / "floats").read_bytes()[file.fileinfo(1)["hdrLoc"] :]
    content = header.tostring().encode() + body.tobytes()
    (tmp_path / "integers").write_bytes(content + bytes(-len(content) % 2880) + tables)
    rows.flags[::2] = True
    assert_equal_images(imager(tmp_path / "integers", field="4").residual().image, direct([rows]))


#: Cards that say nothing of the image. Most files have them, and any writer may garble them.
INERT = {"OBSERVER": "me", "DATE-OBS": "2020-01-01", "INSTRUME": "VLA", "TELESCOP": "VLA"}
INERT |= {"OBJECT": "MULTI", "OBSRA": 1.0, "OBSDEC": 1.0, "ALTRPIX": 1.0, "RESTFREQ": 0.0}
INERT |= {"VELREF": 3, "DATAMAX": 1.0, "ORIGIN": "AIPS"}
VALUES = ["0", "1", "-1", "2", "3", "7", "999999999", "1E308", "-1E-308", "T", "'x'", "''", ""]
VALUES += ["'", "(1,2)", "'9999999D'", None]


class Fuzzed:
    """A good file, and the image of its undamaged rows by a direct sum."""

    def __init__(self, folder, form):
        rows = observed()
        path = write_as_aips(folder / "good", rows, INERT, AN={"POLAA": [0.0], "DIAMETER": [25.0]})
        if form == "table":
            path = as_table(path, folder / "table", False, [np.arange(28)])
        rows.flags[1::2] = True
        self.path, self.content, self.right = folder / "edited", path.read_bytes(), direct([rows])
        self.cards = [
            at for at in range(0, len(self.content), 80) if self.content[at + 8 : at + 10] == b"= "
        ]

    def with_cards(self, cards, edits):
        content = bytearray(self.content)
        for index, value in edits:
            at = cards[index % len(cards)]
            card = b"" if value is None else content[at : at + 10] + value.rjust(20).encode()
            content[at : at + 80] = card.ljust(80)
        return content

    def assert_same_image(self, content):
        self.path.write_bytes(content)
        assert_equal_images(imager(self.path, field="3").residual().image, self.right)

    def image_or_refuse(self, content):
        self.path.write_bytes(content)
        try:
            made = imager(self.path, field="3", size="32", cell="0.01deg", weighting="briggs")
            assert made.is_blank or np.isfinite(made.residual().image).all()
        except InputError:
            self.assert_same_image(self.content)  # The damage is the only cause.


@pytest.fixture(scope="module", params=["groups", "table"])
def fuzzed(request, tmp_path_factory):
    return Fuzzed(tmp_path_factory.mktemp("fuzzed"), request.param)


def card_edits(most):
    edit = st.tuples(st.integers(0, 999), st.sampled_from(VALUES))
    return st.lists(edit, min_size=1, max_size=most)


@given(card_edits(12), st.binary(max_size=3000))
@pytest.mark.filterwarnings("error")
def test_garbled_inert_cards_and_trailing_bytes_leave_the_image_as_it_is(fuzzed, edits, tail):
    inert = [at for at in fuzzed.cards if fuzzed.content[at : at + 8].decode().strip() in INERT]
    fuzzed.assert_same_image(fuzzed.with_cards(inert, edits) + tail)


@given(st.randoms(use_true_random=True))
def test_the_spelling_of_cards_leaves_the_image_as_it_is(fuzzed, random):
    content = bytearray(fuzzed.content)
    for at in fuzzed.cards:
        key, value = content[at : at + 10], content[at + 10 : at + 80].partition(b"/")[0].strip()
        if re.fullmatch(rb"-?\d+\.\d*", value):
            value += random.choice([b"", b"E+00", b"D0", b"e0"])
        comment = random.choice([b"", b"/it's 1/2", b" / \xb5m\0"])
        content[at : at + 80] = (key + value.rjust(random.randrange(30)) + comment).ljust(80)
    fuzzed.assert_same_image(content)


@settings(max_examples=200)
@given(card_edits(2))
@pytest.mark.filterwarnings("error")
def test_any_damaged_card_gives_an_image_or_a_refusal(fuzzed, edits):
    fuzzed.image_or_refuse(fuzzed.with_cards(fuzzed.cards, edits))


@settings(max_examples=100)
@given(
    st.lists(
        st.tuples(st.integers(0, 10**6), st.binary(min_size=1, max_size=16)), min_size=1, max_size=6
    )
)
@pytest.mark.filterwarnings("error")
def test_any_damaged_bytes_give_an_image_or_a_refusal(fuzzed, edits):
    content = bytearray(fuzzed.content)
    for at, junk in edits:
        at %= len(content)
        content[at : at + len(junk)] = junk
    fuzzed.image_or_refuse(content)
