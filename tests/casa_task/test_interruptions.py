"""An interrupted call leaves the old images or the new ones, or the next call repairs it."""

import logging
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from polclean import InputError
from polclean.pipeline import Staging
from polclean_casa import polclean
from tests.pipeline.fields import read, snapshot

KEYWORDS = {"deconvolver": "sdi", "niter": 5}
#: Kills itself just before the nth rename in or out of the images' folder.
KILLED = f"""
import os, signal, sys
from polclean_casa import polclean
field, left = sys.argv[1], int(sys.argv[2])
def watch(event, arguments):
    global left
    if event == "os.rename" and os.path.dirname(field) in map(os.path.dirname, arguments[:2]):
        left -= 1
        if not left:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
polclean(field, **{KEYWORDS})
"""


@pytest.mark.parametrize("rename", [1, 4, 9])
def test_a_kill_among_the_renames_mixes_nothing_and_is_repaired(make_field, rename):
    field, whole = make_field("a"), make_field("b")
    for name in (field, whole):
        polclean(name, **KEYWORDS)
    kinds = ("model", "residual", "image", "poli")
    old = {kind: read(f"{whole}.{kind}") for kind in kinds}
    polclean(whole, **KEYWORDS)
    done = subprocess.run([sys.executable, "-c", KILLED, field, str(rename)], timeout=300)
    assert done.returncode == -signal.SIGKILL
    left = [kind for kind in kinds if Path(f"{field}.{kind}").exists()]
    assert len({np.array_equal(read(f"{field}.{kind}"), old[kind]) for kind in left}) <= 1
    with pytest.raises(InputError, match="was interrupted"):
        polclean(field, outprefix=f"{whole}2")
    # With resume the call is only finished; without, a new one follows it.
    polclean(field, **KEYWORDS | ({"resume": True} if rename % 2 else {"niter": 0}))
    for kind in kinds:
        np.testing.assert_array_equal(read(f"{field}.{kind}"), read(f"{whole}.{kind}"))
    assert not Path(f"{field}.partial").exists()


class CtrlC(logging.Handler):
    """Interrupts when the second channel has been cleaned."""

    def emit(self, record):
        if record.getMessage().startswith("Channel 1 QU: stopped"):
            logging.getLogger("polclean").removeHandler(self)
            raise KeyboardInterrupt


@pytest.mark.parametrize("resume", [False, True])
def test_ctrl_c_leaves_the_old_cube_and_resume_keeps_its_planes(make_field, caplog, resume):
    field, whole = make_field("a", channels=3), make_field("b", channels=3)
    keywords = KEYWORDS | {"mask": ["circle[[26pix, 20pix], 5pix]", "image; circle(15, 31, 5)"]}
    polclean(whole, **keywords)
    before = snapshot(Path(field).parent)
    caplog.set_level(logging.INFO, "polclean")
    logging.getLogger("polclean").addHandler(CtrlC())
    with pytest.raises(KeyboardInterrupt):
        polclean(field, **keywords)
    after = snapshot(Path(field).parent)
    assert {name: after[name] for name in after if ".partial" not in name} == before
    result = polclean(field, resume=resume, **keywords)
    assert result["summary"]["execution"]["planes_resumed"] == 2 * resume
    np.testing.assert_array_equal(read(f"{field}.model"), read(f"{whole}.model"))
    assert not Path(f"{field}.partial").exists()


def test_two_calls_cannot_update_one_set_at_once(field, tmp_path):
    with Staging(field), pytest.raises(InputError, match="Another run is writing"):
        polclean(field)
    shutil.rmtree(f"{field}.psf")
    with pytest.raises(InputError, match="No PSF"):
        polclean(field)
    assert not Path(f"{field}.partial").exists()
