"""What every run does, whichever way it came in: stage its products, and move them in as one."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from polclean import __version__
from polclean.pipeline.products import overwriting, summary
from polclean.pipeline.products.records import Record, strict
from polclean.pipeline.products.staging import Staging
from polclean.pipeline.products.writing import ProductWriter
from polclean.pipeline.progress import Reporter
from polclean.settings import Settings


class Run:
    def __init__(
        self, settings: Settings, reporter: Reporter, names: dict[str, str], reads: Sequence[str]
    ) -> None:
        """`names` are those of the files that it may write, and `reads` the paths of its inputs."""
        self._started = time.perf_counter()
        self.settings, self.reporter, self.names, self._reads = settings, reporter, names, reads
        self.out, self.overwrite = Path(settings.out or ""), settings.overwrite

    @contextmanager
    def staged(self) -> Iterator[Staging]:
        overwriting.refuse_to_touch_inputs(self.out, self.names.values(), self._reads)
        with Staging(self.out) as self._staging:
            if self._staging.repaired:
                self.reporter.say(f"Finished moving an earlier run's products to {self.out}.*")
            yield self._staging

    @property
    def folder(self) -> Path:
        """Where the products are written, before they move in."""
        return self._staging.new

    def to_retire(self) -> list[str]:
        """Check that all may be written, and return the earlier products that would be stale."""
        return overwriting.to_retire(self.out, self.names.values(), self._reads, self.overwrite)

    def commit(
        self, writer: ProductWriter, records: list[Record], **sections: Any
    ) -> dict[str, Any]:
        """Write the summary, move the products into place, and return the summary.

        `sections` are added to the summary, or to its sections of the same names.
        """
        new, last = self.folder, self.names["summary"]
        for warning in writer.warnings:
            self.reporter.warn(warning)
        for line in writer.news:
            self.reporter.say(line)
        written = {
            k: name for k, name in self.names.items() if name == last or (new / name).exists()
        }
        result: dict[str, Any] = {
            "format_version": summary.FORMAT_VERSION,
            "polclean_version": __version__,
            "settings": self.settings.keywords(),
            "products": {key: str(self.out.parent / name) for key, name in written.items()},
            "warnings": self.reporter.warnings + summary.grouped_warnings(records, writer.is_cube),
            "execution": {"seconds": round(time.perf_counter() - self._started, 3)},
        }
        for key, section in (sections | writer.sections).items():
            result[key] = result[key] | section if key in result else section
        result = strict(result | {"planes": records})
        summary.write_summary(new / last, result)
        # Asked again, for what has appeared while the planes were cleaned.
        stale = {*self.to_retire(), *self.names.values()} - set(written.values())
        self._staging.commit(retire=sorted(stale), last=last)
        return result
