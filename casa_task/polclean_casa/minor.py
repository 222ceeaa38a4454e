"""One call of the task polclean: a run in a staging folder, whose products then move in as one."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from polclean.errors import InputError
from polclean.images import is_image
from polclean.pipeline import Staging, find_inputs, read_summary, run_with
from polclean.pipeline.execution.identity import Identity
from polclean.pipeline.full import as_allowed
from polclean.pipeline.products import overwriting, writing
from polclean.pipeline.products.records import Finished, strict
from polclean.pipeline.products.staging import remove
from polclean.pipeline.products.summary import write_summary
from polclean.pipeline.progress import Log
from polclean.settings import Settings
from polclean.tables import refuse_if_open
from polclean_casa.masks import Mask
from polclean_casa.request import Request
from polclean_casa.returned import Outcome, measure

Summary = dict[str, Any]
#: The images that deconvolve replaces without asking.
_CASA_S = ("model", "residual", "image", writing.UNCORRECTED, "mask")


class MinorCycle:
    """Holds the sole right to write under the prefix. Entering repairs an interrupted call."""

    def __init__(self, request: Request, log: Log) -> None:
        self._request, self._log = request, log
        self._prefix = request.prefix
        self._staging = Staging(self._prefix)

    def __enter__(self) -> "MinorCycle":
        self._staging.__enter__()
        try:
            if self._staging.repaired:
                self._log(logging.WARNING, f"Finished an interrupted update of {self._prefix}.*")
            self._prepare()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._staging.__exit__()

    def _prepare(self) -> None:
        request = self._request
        settings, self.left_out = as_allowed(request.going_on())
        self._settings = settings
        self.inputs = find_inputs(settings)
        self._names = _as_casa_names(writing.product_names(settings, self.inputs))
        if request.in_place and writing.product_format(settings, self.inputs) != (
            self.inputs.dirty["Q"].format
        ):
            raise InputError("outformat cannot change images in place. Give outprefix too.")
        if request.in_place and self._names["residual"] != Path(self.inputs.dirty["Q"].name).name:
            raise InputError(
                f"{self.inputs.dirty['Q'].name} is a FITS file, and cannot be updated under that "
                "name. Add .fits to it, or give outprefix."
            )
        if request.in_place and (self.inputs.selected or settings.frequencies):
            raise InputError(
                "`channels` and `frequencies` change the spectral axis, which tclean's images "
                "must keep. Give outprefix too."
            )
        old = request.own("mask") if request.own("residual") else None
        self._parts = request.masks or ((old,) if old else ())
        self.mask = Mask(self._parts, settings, self.inputs)
        self._keeps_mask = bool(old and request.in_place)
        if old and self._keeps_mask and request.masks and not self.mask.is_in(old):
            if not settings.overwrite:
                raise InputError(
                    f"{old} exists, and mask gives a different one. Leave mask empty to keep it, "
                    "or set overwrite=True to replace it."
                )
            self._keeps_mask = False

    def clean(
        self,
        amend: Callable[[Summary], None] = lambda summary: None,
        dirty: str | None = None,
        on_plane: Callable[[Finished], None] | None = None,
    ) -> Outcome:
        """Run, and commit. `amend` edits the summary; `dirty` is the report's first picture."""
        request, staged = self._request, self._staged()
        for line in self.left_out:
            self._log(logging.INFO, line)
        try:
            if summary := self._done_already(staged):
                self._log(logging.INFO, f"Nothing to resume: {self._prefix}.* are this call's.")
                return Outcome(summary, {}, measure(self.inputs, self.mask, summary))
            self._to_retire()
            before = measure(self.inputs, self.mask, None) if request.fullsummary else {}
            summary = run_with(staged, log=self._log, on_plane=on_plane)
        finally:
            self._drop_union()
        self._gather(summary)
        amend(summary)
        self._describe(summary, dirty)
        remove(self._staging.new / self._names["mask"])  # The report was its last use.
        if not self._keeps_mask:
            self.mask.write(self._staging.new / self._names["mask"])
        self._staging.commit(retire=self._to_retire(), last=self._names["summary"])
        return Outcome(summary, before, measure(self.inputs, self.mask, summary))

    def _staged(self) -> Settings:
        """The settings of a run in the staging folder, where a cube's planes outlive a kill."""
        mask = self._parts[0] if self._parts else None
        if len(self._parts) > 1:
            made = self._staging.scratch / "mask"
            # Under one name for the same pixels, so that a resumed run knows its input.
            union = self._staging.saved / f"union-{self.mask.write(made):08x}"
            remove(made) if union.exists() else made.rename(union)
            mask = str(union)
        out = str(self._staging.saved / "run" / self._prefix.name)
        return replace(Settings.from_settings(self._settings), mask=mask, out=out, overwrite=True)

    def _drop_union(self) -> None:
        """The union of masks is kept only with planes that can be resumed."""
        if not any(self._staging.saved.rglob("*.npz")):
            for path in self._staging.saved.glob("union-*"):
                remove(path)

    def _done_already(self, staged: Settings) -> Summary | None:
        if not self._settings.resume:
            return None
        if self._staging.repaired:
            return read_summary(self._prefix)
        earlier = overwriting.earlier_summary(self._prefix)
        same = Identity.of(staged, find_inputs(staged).paths()).made(earlier)
        whole = overwriting.is_whole(self._prefix, earlier)
        return earlier if same and whole and not self._settings.overwrite else None

    def _gather(self, summary: Summary) -> None:
        """Move the run's products to where the commit takes them from, and name them anew."""
        for key, path in summary["products"].items():
            Path(path).rename(self._staging.new / self._names[key])
            summary["products"][key] = str(self._prefix.parent / self._names[key])
        summary["settings"] |= {"out": str(self._prefix), "overwrite": self._settings.overwrite}
        if len(self._parts) > 1:
            summary["settings"]["mask"] = summary["inputs"]["mask"] = summary["products"]["mask"]

    def _describe(self, summary: Summary, dirty: str | None) -> None:
        """Write the summary, and the report while the input is still there to be drawn."""
        path = self._staging.new / self._names["summary"]
        if self._settings.report:
            from polclean.diagnostics.report import write_report

            inputs = summary["inputs"] | ({"image": dirty} if dirty else {})
            write_summary(path, strict(summary | {"inputs": inputs}))
            write_report(self._staging.new / self._prefix.name)
        write_summary(path, strict(summary))

    def check(self) -> None:
        """Raise InputError now if a product could not be written."""
        self._to_retire()

    def _to_retire(self) -> list[str]:
        """Check that all may be written, and return the earlier products that would be stale."""
        folder, names, in_place = self._prefix.parent, self._names, self._request.in_place
        casa_s = [name for key, name in names.items() if in_place and key in _CASA_S]
        ours = [name for name in names.values() if name not in casa_s]
        ours += [f"{self._prefix.name}.report.html"] * self._settings.report
        read = [*self.inputs.paths(), *filter(os.path.lexists, self._parts)]
        overwriting.refuse_to_touch_inputs(self._prefix, ours, read)
        for path in (folder / name for name in casa_s):
            if os.path.lexists(path) and not is_image(path):
                raise InputError(f"{path} is in the way, and is not an image. Move it.")
        stale = overwriting.to_retire(
            self._prefix, ours, read, in_place or self._settings.overwrite
        )
        stale = [name for name in stale if name not in casa_s]
        refuse_if_open(folder / name for name in casa_s)
        return stale


def _as_casa_names(names: dict[str, str]) -> dict[str, str]:
    """In CASA, .image is never corrected for the primary beam, and .image.pbcor is."""
    renamed = dict(names)
    if "pb" in names:  # That name is tclean's.
        renamed["pb"] = ".pbmodel".join(names["pb"].rsplit(".pb", 1))
    for key, name in names.items():
        if key.endswith(writing.UNCORRECTED):
            corrected = key.replace(writing.UNCORRECTED, "image")
            renamed[key] = names[corrected]
            renamed[corrected] = "image.pbcor".join(name.rsplit(writing.UNCORRECTED, 1))
    return renamed
