"""What a registry says about one model."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Final, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from bpbench.errors import UsageError, did_you_mean
from bpbench.models.builders import current_name, is_built_in, mentions, source_identity
from bpbench.models.protocol import DEMOGRAPHICS
from bpbench.models.publication import Publication
from bpbench.segmentation.spec import InputSpec
from bpbench.sources.databases import DATABASES
from bpbench.splitting.protocols import CALIBRATED_PROTOCOLS, PROTOCOLS, ProtocolName
from bpbench.storage.datasets import Dataset
from bpbench.storage.fingerprint import file_checksum, identity_fields
from bpbench.text.keys import Keys, Name, as_list, matching

TRAINER_VERSION: Final = 3
"""Raise it when a change to the shared training code changes results."""

MOST_TRIALS: Final = 100
MODEL_FILE_SUFFIXES: Final = (".onnx", ".zip")

Target = Literal["sbp", "dbp", "map"]
LabelBaseline = Literal["last-reading", "shrunk-reading", "subject-mean", "nearest-label"]
Backend = Literal["tensorflow", "jax"]


Reference = Annotated[
    str,
    matching(r".+:\w+", "write it as FILE.py:function or module:function"),
    AfterValidator(current_name),
]


def _model_file(path: str) -> str:
    if not path.lower().endswith(MODEL_FILE_SUFFIXES):
        raise ValueError(
            f"'{path}' is neither FILE.onnx nor FILE.zip. Export another tool's weights as ONNX"
        )
    return path


def _database(name: str) -> str:
    """Allow any database's name, except a misspelling that would hide an overlap."""
    known, name = [*DATABASES, "mimic2", "bidmc"], name.lower()
    hint = did_you_mean(name, known)
    if name not in known and (hint or any(each in name for each in ("mimic", "vital", "uci"))):
        raise ValueError(f"'{name}' is not how bpbench spells a database: {', '.join(known)}")
    return name


ModelFile = Annotated[str, AfterValidator(_model_file)]
Databases = Annotated[
    tuple[Annotated[Name, AfterValidator(_database)], ...],
    BeforeValidator(lambda names: names if isinstance(names, tuple) else as_list(names)),
]


class Training(Keys):
    """How a Keras network is trained."""

    ALWAYS_IN_IDENTITY: ClassVar = {
        "loss", "loss_weights", "optimizer", "learning_rate", "short_learning_rate", "decay",
        "weight_decay", "batch", "quick_batch", "epochs", "patience",
    }  # fmt: skip

    loss: Literal["mse", "mae", "huber"] = "mse"
    huber_delta: float = Field(1.0, gt=0)
    """The error, in the targets' unit, above which Huber's loss is linear."""
    loss_weights: tuple[float, ...] = (1.0,)
    """One for each output of the network. The first output is the estimate."""
    optimizer: Literal["adam", "adamw", "nadam", "rmsprop", "sgd"] = "adam"
    learning_rate: float = Field(1e-3, gt=0)
    short_learning_rate: float | None = Field(None, gt=0)
    """Replaces `learning_rate` below the paper budget, where that learns nothing in few steps."""
    decay: float = Field(0.0, ge=0)
    """The rate at a step is learning_rate / (1 + decay × step)."""
    weight_decay: float | None = Field(None, ge=0)
    clip_norm: float | None = Field(None, gt=0)
    """The most that the norm of all the gradients together may be."""
    batch: int = Field(64, ge=2, le=65_536)
    quick_batch: int | None = Field(None, ge=2, le=50_000)
    """Replaces `batch` at the quick budget, where a large batch would leave too few steps."""
    epochs: int = Field(100, ge=1)
    patience: int | None = Field(None, ge=1)
    """At the paper budget: stop after this many epochs without a better validation loss."""


class Refiner(Keys):
    """A second network, which is fed the first one's waveform."""

    NOT_IN_IDENTITY: ClassVar = {"builder"}

    builder: Reference
    training: Training


class Speed(Keys):
    """The quickest way found to train a network on a CPU."""

    backend: Backend = "tensorflow"
    lstm_kernel: bool = Field(default=False, exclude=True)
    """Train with `neural.jax_lstm` under JAX. A saved model does not need it, or store it."""
    onednn: bool | None = Field(default=None, exclude=True)
    """Whether TensorFlow uses oneDNN's kernels. Left alone, it decides by the kind of CPU."""
    xla: bool = False
    """Has no effect. It is accepted because stored entries and users' registries hold it."""


class Entry(Publication):
    """One model of a registry: its code, its input and its training."""

    NOT_IN_IDENTITY: ClassVar = {
        # These describe the model, or say where and how quickly it runs.
        "summary", "fidelity", "protocols", "needs", "speed", "parameters",
        *Publication.model_fields,
        # A job's identity holds the name and the kind, and `identity` holds the files' content.
        "name", "kind", "recalls", "builder", "features", "weights",
        # Each trial of a search is an entry of its own.
        "search", "search_sample", "search_seed",
    }  # fmt: skip
    ALWAYS_IN_IDENTITY: ClassVar = {
        "version", "options", "input", "targets", "target_unit", "per_target", "training",
    }  # fmt: skip

    name: Name
    kind: Literal["naive", "baseline", "published", "ours", "user"] = "published"
    """In a user's registry, the default is `user` unless the entry cites a paper."""
    summary: str = ""
    fidelity: Literal["exact", "assumed", "outline"] | None = None
    protocols: tuple[ProtocolName, ...] = Field(PROTOCOLS, min_length=1)
    """Those that it is scored under."""
    needs: tuple[Literal["ecg", "demographics"], ...] = Field(default=(), exclude=True)
    """What a dataset must have for it, beyond what `input` shows."""

    recalls: LabelBaseline | None = Field(default=None, exclude=True)
    """It answers with these of the test subject's own labels, which no `Model` is shown.

    Only a built-in entry may, so its name stands for this in identities and in stored runs.
    """
    version: int = 1
    """Raise it when a change to the builder's code changes results."""
    builder: Reference | None = None
    """Called with the input spec and `options`. Gives a Keras network if there is `training`."""
    options: dict[str, JsonValue] = {}
    input: InputSpec | None = None
    calibration: bool = False
    """Its `Inputs` hold a known pressure of the same person, so it gets no offset on top."""
    calibration_segments: int = Field(1, ge=1, le=12)
    """How many segments of the calibration it gets, end to end."""
    features: Reference | None = None
    """Turns `Inputs` into an array. A network takes it as `features`, or else in place of `x`."""
    aligned: bool = False
    """Train on the pressure wave shifted to lie over the PPG, whose delay is the monitor's."""
    targets: tuple[Target, ...] = ("sbp", "dbp")
    target_unit: Literal["sd", "mmhg"] = "sd"
    """What a network's output counts from the training mean. Its rates are meant for one unit."""
    per_target: bool = False
    training: Training | None = None
    refiner: Refiner | None = None
    speed: Speed = Speed()

    weights: ModelFile | None = None
    """With a builder, training starts from this file. With none, the file is the model."""
    head: Literal["ridge"] | None = None
    """The file is a frozen encoder, and only this is trained."""
    pretrained_on: Databases | None = None
    """What the weights learned from outside bpbench. None if the entry does not say."""

    search: dict[str, list[Any]] = Field(default={}, exclude=True)
    """The values to try for each dotted key. The validation subjects choose among them."""
    search_sample: int | None = Field(default=None, ge=1, le=10 * MOST_TRIALS, exclude=True)
    """Try only this many of the combinations, drawn at random with `search_seed`."""
    search_seed: int = Field(default=0, ge=0, exclude=True)

    parameters: int | None = Field(None, ge=0)
    """Of one network, batch-norm statistics included. Listed here to save building it."""

    @model_validator(mode="before")
    @classmethod
    def _runs_where_it_can(cls, given: Any) -> Any:
        calibrated = isinstance(given, dict) and given.get("calibration") is True
        return {"protocols": CALIBRATED_PROTOCOLS} | given if calibrated else given

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.name == "all":
            raise ValueError("'all' means every model, so it cannot be a model's name")
        if self.targets not in (("sbp", "dbp"), ("sbp", "dbp", "map")):
            raise ValueError("targets must be [sbp, dbp] or [sbp, dbp, map]")
        if self.training and not self.input:
            raise ValueError("a network needs `input`, which describes its segments")
        if self.refiner and not (self.training and self.predicts_waveform):
            raise ValueError("`refiner` needs `training`, and `waveform: true` in `input`")
        if self.per_target and self.predicts_waveform:
            raise ValueError("one waveform gives every target, so leave out `per_target`")
        if self.aligned and not (
            self.input and self.input.waveform and "ppg" in self.input.signals
        ):
            raise ValueError("`aligned` needs the PPG, and `waveform: true`, in `input`")
        if self.calibration and not set(self.protocols) <= set(CALIBRATED_PROTOCOLS):
            raise ValueError(
                f"there is a calibration only under {' and '.join(CALIBRATED_PROTOCOLS)}"
            )
        return self

    @model_validator(mode="after")
    def _has_code_or_weights(self) -> Self:
        if self.head and not self.weights:
            raise ValueError("`head` needs `weights`, the ONNX file of the encoder")
        if not (self.builder or self.weights):
            raise ValueError("the key 'builder' is missing. Give it, or a model file as `weights`")
        if self.head and (self.builder or not str(self.weights).lower().endswith(".onnx")):
            raise ValueError(
                "`head` is only for an ONNX file whose entry has no builder, whether its own or "
                "inherited"
            )
        if self.builder and self.weights and not self.training:
            raise ValueError(
                "only a Keras network, which has `training`, can be fine-tuned from `weights`. "
                "Leave out the builder to test the file as it is"
            )
        unused = ("training", "options", "features", "per_target", "aligned")
        if not self.builder and (given := [key for key in unused if getattr(self, key)]):
            raise ValueError(f"`{given[0]}` needs a builder. Without one, the weights are frozen")
        return self

    @property
    def is_tested_as_is(self) -> bool:
        return not (self.builder or self.head)

    @property
    def predicts_waveform(self) -> bool:
        return self.input is not None and self.input.waveform

    @property
    def paired(self) -> int:
        """The calibration's segments that come with each example; 0 if it takes no calibration."""
        return self.calibration_segments if self.calibration else 0

    @property
    def uses_budget(self) -> bool:
        return self.kind in ("published", "ours", "user") or self.training is not None

    @property
    def may_use_gpu(self) -> bool:
        """A network, or a user's own model. Our baselines and trees stay on CPUs."""
        is_own = self.builder is not None and not is_built_in(self.builder)
        return self.training is not None or (self.uses_budget and is_own)

    @property
    def needs_ecg(self) -> bool:
        """A beat pair is cut at R peaks, whichever signals it holds."""
        spec = self.input
        return "ecg" in self.needs or bool(
            spec and ("ecg" in spec.signals or spec.mode == "beatpair")
        )

    @property
    def uses_demographics(self) -> bool:
        """Tell whether the entry says so, or a user's code names one of them.

        A model file may use them, so it counts too.
        """
        if not self.builder:
            return True
        own = (reference for reference in self.references() if not is_built_in(reference))
        return "demographics" in self.needs or any(mentions(each, DEMOGRAPHICS) for each in own)

    def why_not_on(self, dataset: Dataset) -> str | None:
        """Return what it needs and the dataset lacks, in words, or None if it can run there."""
        if self.needs_ecg and "ecg" not in dataset.signals:
            return "an ECG"
        if self.predicts_waveform and "abp" not in dataset.signals:
            return "an arterial waveform"
        return (
            "age, sex or BMI" if "demographics" in self.needs and not dataset.demographics else None
        )

    def references(self) -> list[str]:
        """The code that the entry names."""
        named = (self.builder, self.features, self.refiner and self.refiner.builder)
        return [reference for reference in named if reference]

    def identity(self) -> dict[str, Any]:
        """Return what decides its results. A reworded citation or a moved file changes nothing."""
        fields = identity_fields(self)
        refiner = fields.pop("refiner", None)
        if self.weights:
            if not Path(self.weights).is_file():
                raise UsageError(
                    f"the weights of '{self.name}' are missing: there is no file {self.weights}.",
                    "Give its path relative to the registry file's folder.",
                )
            fields["weights"] = file_checksum(Path(self.weights))
        return fields | {
            "code": [source_identity(reference) for reference in self.references()],
            "refiner": refiner and refiner.pop("training") | refiner,
            "trainer": TRAINER_VERSION,
        }
