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
        Option(
            "--mode",
            help="Choose the kind of segment. window makes segments of a fixed duration. beatpair "
            "makes segments of two heartbeats, resampled to 200 points. Default: window.",
        ),
    ] = None
    seconds: Annotated[
        float | None,
        Option(
            "--seconds",
            metavar="S",
            help="Make each segment this many seconds long, from 0.5 to 120. Default: 5.",
        ),
    ] = None
    model: Annotated[
        str | None,
        Option(
            "--model",
            metavar="NAME",
            help="Make the segments that this model takes, with its segment length, filters and "
            "scaling. This flag replaces --mode and --seconds.",
        ),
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
                raise UsageError(
                    "--mode beatpair always takes two heartbeats, so --seconds does not apply.",
                    "Leave out --seconds or --mode.",
                )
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
                f"--model {name} defines its own segments.", "Leave out --mode and --seconds."
            )
        return load_registry(self.registry).input_of(name, dataset)
