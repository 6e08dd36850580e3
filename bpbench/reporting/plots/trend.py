"""The trend that `predict --plot` draws."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bpbench.arrays import Samples
from bpbench.prediction.estimates import GOOD, STEP_S, Estimate
from bpbench.reporting.plots.plotting import INK, RULE, TARGET_COLOURS, new_figure, save_figure
from bpbench.signals.gaps import true_runs


def save_trend(
    estimates: Sequence[Estimate], line: dict[int, Samples], title: str, path: Path
) -> None:
    minutes = np.array([estimate.time_s for estimate in estimates]) / 60
    poor = true_runs(np.array([estimate.quality != GOOD for estimate in estimates]))
    with new_figure(9, 3.6) as figure:
        axes = figure.subplots()
        for target, colour in TARGET_COLOURS.items():
            values = np.array([getattr(estimate, target) for estimate in estimates], float)
            axes.plot(minutes, values, ".-", color=colour, markersize=2, label=target.upper())
        if line:
            known = np.array([line.get(each.time_s, [np.nan] * 3) for each in estimates])
            axes.plot(minutes, known, color=INK, linewidth=0.7)[0].set_label("arterial line")
        spans = [(minutes[a] - STEP_S / 120, (b - a) * STEP_S / 60) for a, b in poor]
        transform = axes.get_xaxis_transform()
        axes.broken_barh(spans, (0, 1), transform=transform, color=RULE, label="no estimate")
        axes.set(title=textwrap.fill(title, 100), xlabel="Minutes", ylabel="mmHg")
        figure.legend(loc="outside right center")
        save_figure(figure, path)
