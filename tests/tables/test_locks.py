"""Tables that are open, in this process and in another."""

import numpy as np
import pytest

from polclean import InputError
from polclean.images import open_image
from polclean.pipeline import Staging
from polclean.tables import copy_table, locks, reading, updating
from tests.images.samples import cube_header, write
from tests.support import require_module
from tests.tables.holding import locked_bytes, open_elsewhere

require_module("casacore")
from casacore import images, tables  # noqa: E402


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(locks, "LOCK_WAIT", 0.1)


@pytest.fixture
def path(tmp_path):
    description = tables.maketabdesc([tables.makescacoldesc("X", 0)])
    tables.table(str(tmp_path / "t"), description, nrow=3, ack=False).close()
    return tmp_path / "t"


@pytest.mark.parametrize("locking", ["default", "user", "permanent"])
def test_a_handle_of_this_process_is_flushed_and_keeps_its_locks(path, locking):
    with tables.table(str(path), readonly=False, lockoptions=locking, ack=False) as ours:
        ours.lock()
        options = ours.lockoptions()
        ours.putcol("X", [1, 2, 3])
        with reading(copy_table(path, path.with_name("copy"))) as table:
            assert table.get("X").tolist() == [1, 2, 3]
        ours.putcol("X", [4, 5, 6])
        with reading(path) as table:
            assert table.get("X").tolist() == [4, 5, 6]
        with updating(path) as update:
            update.table.put_rows("X", np.array([0, 2]), np.array([7, 9]))
        assert ours.getcol("X").tolist() == [7, 5, 9]
        assert locked_bytes(path) == [0, 1]
        assert ours.lockoptions() == options


def test_an_unlocked_handle_of_this_process_is_left_unlocked(path):
    with tables.table(str(path), lockoptions="user", ack=False):
        with updating(path):
            assert locked_bytes(path) == [0, 1]
        assert locked_bytes(path) == [1]


def test_a_handle_under_an_unknown_name_is_not_written_behind_and_keeps_its_locks(path):
    (link := path.with_name("link")).symlink_to(path)
    with tables.table(str(link), readonly=False, ack=False) as ours:
        with reading(path) as table:
            assert len(table) == 3
        with pytest.raises(InputError, match="would not see a change"), updating(path):
            pass
        ours.putcol("X", [1, 2, 3])
        with pytest.raises(InputError, match="changes that are not on disk"), reading(path):
            pass
        assert locked_bytes(path) == [0, 1]


@pytest.mark.parametrize("write_lock", [False, True])
def test_the_wait_to_write_is_bounded_and_names_the_table_and_the_process(path, write_lock):
    with open_elsewhere(path) as ask:
        ask(f"t.lock({write_lock})")
        message = f"/t: it is locked .*process {ask.pid}"
        with pytest.raises(InputError, match=message), updating(path):
            pass
    assert locks.own_descriptors(path) == []


def replace(path, value):
    with Staging(path) as staging:
        write(staging.new / path.name, "casa", cube_header(), np.full((3, 2, 6, 7), value))
        staging.commit()


def value_of(path):
    with open_image(path) as image:
        return image.read().max()


def test_an_image_is_not_replaced_while_any_process_has_it_open(tmp_path):
    replace(path := tmp_path / "a", 1.0)
    for table in (path, path / "logtable"):
        with open_elsewhere(table) as ask:
            with pytest.raises(InputError, match=f"/a is open in process {ask.pid}"):
                replace(path, 2.0)
            ask("t.lock(), t.putkeyword('note', 1)")
    image = images.image(str(path))
    with pytest.raises(InputError, match="/a is open in this process"):
        replace(path, 2.0)
    del image
    assert value_of(path) == 1
    replace(path, 2.0)
    assert value_of(path) == 2
