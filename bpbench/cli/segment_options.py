"""Flags that say how to cut segments."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bpbench.cli.options import RegistryFiles
from bpbench.errors import UsageError

if TYPE_CHECKING:
    from bpbench.segmentation.spec import InputSpec
    from bpbench.storage.datasets import Dataset


class Mode(StrEnum):
    window = "window"
    beatpair = "beatpair"


@dataclass(frozen=True)
class SegmentFlags:
    mode: Annotated[
        Mode | None,
        Option("--mode", help="Fixed windows (the default), or two cycles in 200 points."),
    ] = None
    seconds: Annotated[
        float | None, Option("--seconds", metavar="S", help="A window's length. Default: 5.")
    ] = None
    model: Annotated[
        str | None, Option("--model", metavar="NAME", help="Cut, filter and scale as this model.")
    ] = None
    registry: RegistryFiles = None

    def resolve(self, dataset: "Dataset") -> "InputSpec":
        from bpbench.segmentation.stage import with_inputs_of

        if self.model is not None:
            return self._of_model(self.model, dataset)
        return with_inputs_of(dataset, self._of_flags())

    def _of_flags(self) -> "InputSpec":
        from bpbench.segmentation.spec import InputSpec

        if self.mode == Mode.beatpair:
            if self.seconds is not None:
                raise UsageError("a beat pair lasts two cycles.", "Leave out --seconds or --mode.")
            return InputSpec(mode="beatpair")
        if self.seconds is None:
            return InputSpec()
        if not 0.5 <= self.seconds <= 120:
            raise UsageError(f"--seconds {self.seconds:g} is out of range.", "Give 0.5 to 120.")
        return InputSpec(seconds=self.seconds, cover=False)

    def _of_model(self, name: str, dataset: "Dataset") -> "InputSpec":
        from bpbench.models.registry import load_registry

        if self.mode is not None or self.seconds is not None:
            raise UsageError(
                f"--model {name} has its own segments.", "Leave out --mode and --seconds."
            )
        return load_registry(self.registry).input_of(name, dataset)
