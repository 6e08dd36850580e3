"""What each budget means, in examples, so that it is the same on any machine."""

from dataclasses import dataclass
from typing import Final

from bpbench.models.entry import Training
from bpbench.models.protocol import Budget

EXAMPLES: Final = {"quick": 50_000, "standard": 2_000_000}
TREES: Final = {"quick": 100, "standard": 300, "paper": 1_000}
# A batch of 512 would leave a network an eighth of the steps that most others get.
_MOST_STANDARD_BATCH: Final = 64


@dataclass(frozen=True)
class TrainingPlan:
    learning_rate: float
    batch: int
    steps: int
    check_steps: int
    """Steps between two looks at the validation loss."""
    validation_limit: int | None
    patience: int | None
    """Checks without a better validation loss after which training stops."""


def plan_training(budget: Budget, training: Training, train_examples: int) -> TrainingPlan:
    rate = training.short_learning_rate or training.learning_rate
    if budget == "quick":
        batch = training.quick_batch or training.batch
        steps = -(-EXAMPLES[budget] // batch)
        return TrainingPlan(rate, batch, steps, -(-steps // 5), 2_048, None)
    if budget == "standard":
        batch = min(training.batch, _MOST_STANDARD_BATCH)
        between_checks = min(max(train_examples, 20_000), 100_000)
        steps = EXAMPLES[budget] // batch
        return TrainingPlan(rate, batch, steps, -(-between_checks // batch), 8_192, 5)
    batch = training.batch
    epoch = -(-train_examples // batch)
    steps = epoch * training.epochs
    return TrainingPlan(training.learning_rate, batch, steps, epoch, None, training.patience)
