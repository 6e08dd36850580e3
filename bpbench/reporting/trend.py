"""The trend that `predict --plot` draws."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bpbench.prediction.estimates import GOOD, STEP_S, Estimate
from bpbench.reporting.plotting import RULE, TARGET_COLOURS, new_figure, save_figure
from bpbench.signals.gaps import true_runs


def save_trend(estimates: Sequence[Estimate], title: str, path: Path) -> None:
    minutes = np.array([estimate.time_s for estimate in estimates]) / 60
    poor = true_runs(np.array([estimate.quality != GOOD for estimate in estimates]))
    with new_figure(9, 3.6) as figure:
        axes = figure.subplots()
        for target, colour in TARGET_COLOURS.items():
            values = np.array([getattr(estimate, target) for estimate in estimates], float)
            axes.plot(minutes, values, ".-", color=colour, markersize=2, label=target.upper())
        spans = [(minutes[a] - STEP_S / 120, (b - a) * STEP_S / 60) for a, b in poor]
        transform = axes.get_xaxis_transform()
        axes.broken_barh(spans, (0, 1), transform=transform, color=RULE, label="poor signal")
        axes.set(title=title, xlabel="Minutes", ylabel="Estimate (mmHg)")
        figure.legend(loc="outside right upper")
        save_figure(figure, path)
