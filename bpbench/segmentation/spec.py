"""What a model's input looks like."""

from typing import ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from bpbench.arrays import FS_HZ, WINDOW_S

Signal = Literal["ecg", "ppg"]


class Band(BaseModel):
    """A Butterworth filter, run forwards and backwards. Leave out an edge to leave it open."""

    model_config = ConfigDict(frozen=True, extra="forbid")
    ALWAYS_IN_IDENTITY: ClassVar = {"low_hz", "high_hz", "order"}

    low_hz: float | None = Field(default=None, gt=0, lt=FS_HZ / 2)
    high_hz: float | None = Field(default=None, gt=0, lt=FS_HZ / 2)
    order: int = Field(default=2, ge=1, le=8)

    @model_validator(mode="after")
    def _has_ordered_edges(self) -> Self:
        if self.low_hz is None and self.high_hz is None:
            raise ValueError("give low_hz, high_hz or both")
        if self.low_hz and self.high_hz and self.low_hz >= self.high_hz:
            raise ValueError(f"low_hz {self.low_hz} must be below high_hz {self.high_hz}")
        return self


class InputSpec(BaseModel):
    """How to cut, filter and scale segments. They have the shape (`length`, signals)."""

    model_config = ConfigDict(frozen=True, extra="forbid")
    ALWAYS_IN_IDENTITY: ClassVar = {
        "mode", "signals", "seconds", "cover", "points", "fit", "filters", "scale", "label",
        "waveform",
    }  # fmt: skip

    mode: Literal["window", "beatpair"] = "window"
    signals: tuple[Signal, ...] = Field(default=("ecg", "ppg"), min_length=1, max_length=2)
    seconds: float = Field(default=float(WINDOW_S), ge=0.5, le=120)
    """A window's duration."""
    cover: bool | None = None
    """Cut one window around each scoring window, in place of end to end. Default: if longer."""
    points: int | None = Field(default=None, ge=8, le=15_000)
    """Samples in a segment. Default: 125 a second for a window, 200 for a beat pair."""
    fit: Literal["interpolate", "pad", "pad-then-scale"] = "interpolate"
    """How a beat pair gets to `points`: stretched, or kept at 125 Hz and cut or zero-padded.
    `pad` adds its zeros after the scaling."""
    mirror: bool = True
    """Whether a window that is longer than its kept stretch is filled by mirroring the stretch.
    If not, zeros follow the stretch, and the window must keep its 125 points a second."""
    filters: dict[Signal, Band] = {}
    scale: Literal["minmax", "zscore", "none"] = "minmax"
    """Applied to each signal of each segment alone; `minmax` gives −1 to 1."""
    label: Literal["beats", "extremes", "last-beat", "window"] = "beats"
    """SBP and DBP: the mean over its beats, its highest and lowest sample, or its last beat; or
    those of the scoring window that it answers for."""
    waveform: bool = False
    """Also store the ABP waveform, for a model that is trained to predict it."""

    @model_validator(mode="after")
    def _can_be_padded(self) -> Self:
        is_plain = self.mode == "window" and self.length == self.window_samples
        if not self.mirror and (self.waveform or not is_plain):
            raise ValueError("`mirror: false` is for windows, with no `points` and no `waveform`")
        return self

    @property
    def needs(self) -> tuple[str, ...]:
        """The signals that a dataset must have, to be cut in this way."""
        return (*self.signals, "abp") if self.waveform else self.signals

    @property
    def window_samples(self) -> int:
        return round(self.seconds * FS_HZ)

    @property
    def length(self) -> int:
        return self.points or (200 if self.mode == "beatpair" else self.window_samples)

    @property
    def covers(self) -> bool:
        longer = self.seconds > WINDOW_S
        return self.mode == "window" and (longer if self.cover is None else self.cover)
