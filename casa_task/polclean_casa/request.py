"""What a call asks for: which images are read, and whether they are updated in place."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from polclean.errors import InputError
from polclean.pipeline import Staging
from polclean.pipeline.inputs.kinds import tclean
from polclean.pipeline.inputs.paths import with_absolute_paths
from polclean.settings import CommandSettings


@dataclass(frozen=True)
class Request:
    #: `out` is where the products end up. `mask` and `input_is_residual` are not yet set.
    settings: CommandSettings
    in_place: bool
    #: The images and regions that the user gave as the mask.
    masks: tuple[str, ...] = ()
    #: None if the user left it to the kind of input.
    input_is_residual: bool | None = None
    fullsummary: bool = False

    @classmethod
    def of(cls, values: dict[str, Any]) -> "Request":
        """Check a task's values as far as can be done without the images."""
        known = CommandSettings.parameters().keys() - {"mask", "input_is_residual"}
        keywords = {key: value for key, value in values.items() if key in known}
        if keywords.get("q") or keywords.get("u"):
            if bool(keywords["image"]) == bool(keywords["out"]):
                raise InputError(
                    "With qimage and uimage, give one of imagename and outprefix: either is the "
                    "prefix of the products."
                )
            keywords |= {"image": None, "out": keywords["image"] or keywords["out"]}
        elif not keywords["image"]:
            raise InputError("No input is named. Give imagename, or qimage, uimage and psfimage.")
        if values["usemask"] == "pb" and values["mask"]:
            raise InputError("usemask='pb' takes no mask. usemask='user' takes mask and pbmask.")
        if keywords["threshold"] == 0 and keywords["niter"] is None:
            keywords["threshold"] = None  # CASA's default, and nothing else would end the clean.
        image, out = keywords["image"], keywords.get("out") or keywords["image"]
        if out.endswith(("/", os.sep)) or Path(out).name in ("", ".."):
            raise InputError(f"{out} ends as a folder does. Give a prefix, such as {Path(out)}.")
        # A task is given all its parameters, so only those off their defaults are the user's own.
        own = {k: v for k, v in keywords.items() if v != CommandSettings.declaration(k).default}
        return cls(
            with_absolute_paths(CommandSettings.from_keywords(own | {"out": out})),
            in_place=bool(image) and os.path.realpath(image) == os.path.realpath(out),
            masks=values["mask"] or (),
            input_is_residual=values.get("input_is_residual"),
            fullsummary=values["fullsummary"],
        )

    @property
    def prefix(self) -> Path:
        return Path(self.settings.out or "")

    def with_settings(self, **changes: Any) -> "Request":
        return replace(self, settings=replace(self.settings, **changes))

    def own(self, kind: str) -> str | None:
        """Return imagename's .model, .mask and so on, if it has one."""
        return (
            next(iter(tclean.files(image, kind)), None) if (image := self.settings.image) else None
        )

    def refuse_multi_term(self) -> None:
        residual = self.own("residual") or ""
        if self.in_place and residual.removesuffix(".fits").endswith(".tt0"):
            raise InputError(
                f"{residual} is of a multi-term (mtmfs) image set, which polclean cannot update. "
                "Give outprefix to clean its first term, or image again with another deconvolver."
            )

    def going_on(self) -> CommandSettings:
        """Return the settings that go on from imagename's model, as deconvolve does."""
        settings, model, residual = self.settings, self.own("model"), self.own("residual")
        self.refuse_multi_term()
        if settings.image and (Staging(settings.image).folder / "journal.json").exists():
            raise InputError(
                f"An update of {settings.image}.* was interrupted, and some images are missing. "
                "Finish it first: call polclean with that imagename and resume=True alone."
            )
        if self.in_place and not residual:
            raise InputError(
                f"There is no {settings.image}.residual. imagename is the prefix of tclean's "
                "images; to clean anything else, give outprefix too."
            )
        if residual and model:
            if settings.start_model:
                raise InputError(
                    f"{model} exists, and startmodel is given too. Leave startmodel empty to go "
                    "on from that model, or remove it."
                )
            if self.input_is_residual is False:
                raise InputError(
                    f"input_is_residual=False would subtract {model} from {residual} a second "
                    "time. Leave it empty."
                )
            return replace(settings, start_model=model, input_is_residual=True)
        subtracted = self.input_is_residual
        if subtracted is None:
            subtracted = bool(residual and settings.start_model)
        return replace(settings, input_is_residual=subtracted)
