"""Writing CASA images."""

import contextlib
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from polclean.errors import PolcleanError
from polclean.images.axes import Array
from polclean.images.base import ImageWriter, Index, plane_index
from polclean.images.casa.keywords import (
    direction_system,
    image_keywords,
    mask_keywords,
    stored_sizes,
)
from polclean.images.casa.lattice import Lattice, plane_tile, stored_bytes
from polclean.images.header import Header
from polclean.tables import LINK, Record, backend, reserve, scratch_folder

_UNIX_EPOCH_IN_MJD_SECONDS = 40_587 * 86_400
_UNFINISHED = Path("unfinished", "table")
_METADATA_BYTES = 2**18
_LOG_TEXTS = {"PRIORITY": "INFO", "LOCATION": "polclean", "OBJECT_ID": ""}


class Writer(ImageWriter):
    """The table is built in a subfolder, so that no program opens an unfinished one.

    casacore can abort the process on a full disk. So room is tried for before each step that
    needs it, and some is kept spare for closing the tables.
    """

    format = "casa"

    @classmethod
    def _obstacle(cls, header: Header) -> str | None:
        backend()
        sky, axis = header.sky, header.axis("channel")
        if header.format != "casa" and sky.longitude and not direction_system(sky):
            return f"the coordinate system {sky.system()}"
        if header.format != "casa" and sky.projection == "ZPN":
            return "the projection ZPN"
        if axis and axis.table and abs(np.sign(np.diff(axis.table)).sum()) != axis.size - 1:
            return "channels whose frequencies neither rise nor fall throughout"
        return None

    def _create(self) -> None:
        self._backend = backend()
        # casacore would expand a `$` in the real name, and even in a link near the path's end.
        link = self._resources.enter_context(scratch_folder()) / "link"
        link.symlink_to(self.path.absolute())
        (link / _UNFINISHED.parent).mkdir()
        self._alias = link / _UNFINISHED
        self._spare = self._resources.enter_context(reserve(self.path, _METADATA_BYTES))
        self._sizes = stored_sizes(self.header)
        self._tile = plane_tile(self._sizes, plane_index(self.header, 0, 0))
        value_type = "float" if self.dtype == np.float32 else "double"
        self._pixels = self._new_lattice(self._alias, "map", value_type)
        self._mask: Lattice | None = None

    def _new_lattice(self, path: Path, column: str, value_type: str) -> Lattice:
        with self._through_casacore(stored_bytes(value_type, self._sizes, self._tile)):
            made = Lattice.create(self._backend, path, column, value_type, self._sizes, self._tile)
            self._resources.callback(made.table.close)
            self._resources.callback(self._spare.close)
            made.table.tool.flush()
        return made

    def _write(self, index: Index, plane: Array) -> None:
        good = ~np.isnan(plane)
        if self._mask is None and not good.all():
            self._mask = self._new_lattice(self._alias / "mask0", "PagedArray", "boolean")
            for stokes, channel in self._written:
                earlier = plane_index(self.header, channel, stokes)
                with self._through_casacore():
                    self._mask.write(earlier, np.broadcast_to(True, plane.shape))
        with self._through_casacore():
            # CASA's multi-scale transforms the pixels under the mask too, so they must be numbers.
            self._pixels.write(index, np.where(good, plane, 0) if self._mask else plane)
            if self._mask:
                self._mask.write(index, good)

    def _finish(self) -> None:
        header = self.header
        keywords = image_keywords(header) | self._copy_attribute_groups()
        room = 1024 * len(header.beams) + sum(200 + 4 * len(line) for line in header.history)
        with self._through_casacore(room):
            keywords["logtable"] = self._write_log()
            if self._mask:
                self._mask.table.tool.putinfo(_info("Paged Array"))
                self._mask.table.tool.flush()
                keywords |= mask_keywords(f"{LINK}{self._alias / 'mask0'}", self._sizes)
            self._pixels.table.put_keywords(keywords)
            self._pixels.table.tool.putinfo(_info("Image"))
            self._pixels.table.tool.flush()
            self._resources.close()
        entries = (self.path / _UNFINISHED).iterdir()
        for entry in sorted(entries, key=lambda entry: entry.name == "table.dat"):
            entry.rename(self.path / entry.name)
        shutil.rmtree(self.path / _UNFINISHED.parent)

    def _copy_attribute_groups(self) -> Record:
        groups = self.header.native.attribute_groups if self.header.format == "casa" else {}
        links = {}
        for name, source in groups.items():
            if source.is_dir():
                (self._alias / source.name).mkdir()
                for file in filter(Path.is_file, source.iterdir()):
                    shutil.copyfile(file, self._alias / source.name / file.name)
                links[name] = f"{LINK}{self._alias / source.name}"
        return {"ATTRGROUPS": links} if links else {}

    def _write_log(self) -> str:
        lines = [text.encode("utf-8", "backslashreplace").decode() for text in self.header.history]
        common = {"dataManagerType": "StandardStMan", "dataManagerGroup": "SSM", "option": 0}
        common |= {"maxlen": 0, "comment": ""}
        units = {"UNIT": "s", "MEASURE_TYPE": "EPOCH", "MEASURE_REFERENCE": "UTC"}
        columns = {"TIME": common | {"valueType": "double", "keywords": units}}
        columns |= {name: common | {"valueType": "string"} for name in ("MESSAGE", *_LOG_TEXTS)}
        path = self._alias / "logtable"
        with contextlib.closing(self._backend.create(path, columns, {}, len(lines))) as log:
            log.tool.putinfo(_info("Log message"))
            if lines:
                now = time.time() + _UNIX_EPOCH_IN_MJD_SECONDS
                log.tool.putcol("TIME", np.full(len(lines), now))
                log.tool.putcol("MESSAGE", lines)
                for name, text in _LOG_TEXTS.items():
                    log.tool.putcol(name, [text] * len(lines))
            log.tool.flush()
        return f"{LINK}{path}"

    @contextlib.contextmanager
    def _through_casacore(self, room: int | None = None) -> Iterator[None]:
        if room is not None:
            reserve(self.path, room + _METADATA_BYTES).close()
        try:
            yield
        except RuntimeError as error:
            reason = str(error).replace(str(self._alias), str(self.path))
            raise PolcleanError(f"{self.path} could not be written: {reason}") from error


def _info(kind: str) -> Record:
    return {"type": kind, "subType": "", "readme": ""}
