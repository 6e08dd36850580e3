"""The pages of `inspect`."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from bpbench.arrays import WINDOW_S
from bpbench.curation.checks import REASONS
from bpbench.curation.ledger import summary
from bpbench.curation.places import Finding, Place, place_in_dataset
from bpbench.curation.survey import JUMP_S, Survey
from bpbench.reporting import inspect_plots as plots
from bpbench.reporting.pages import render_page
from bpbench.reporting.plotting import data_uri, new_figure
from bpbench.storage.datasets import Dataset
from bpbench.storage.windows import key_record, key_start_s

_MOST_ROWS = 500
_WINDOWS_AN_HOUR = 3600 / WINDOW_S


def _image(height_in: float, draw: Callable[..., None], *values: Any) -> str:
    with new_figure(11, height_in) as figure:
        draw(figure, *values)
        return data_uri(figure)


def allowed(finding: Finding) -> str:
    low, high = finding.test.bounds
    if low is None:
        return "any value" if high is None else f"at most {high:g}"
    return f"at least {low:g}" if high is None else f"{low:g} to {high:g}"


def verdict(place: Place) -> str:
    """Why a window was kept or dropped, in one sentence."""
    if place.reason == "kept":
        sbp, dbp, mean, hr_bpm = (place.measures[name] for name in ("sbp", "dbp", "map", "hr_bpm"))
        return f"kept: {sbp:.0f}/{dbp:.0f} ({mean:.0f}) mmHg at {hr_bpm:.0f} beats a minute."
    causes = [f for f in place.findings if not f.passed and f.test.check.reason == place.reason]
    detail = "".join(
        f" ({f.test.measure} is {f.value:g}; allowed: {allowed(f)})" for f in causes[:1]
    )
    return f"dropped as {place.reason}: {REASONS.get(place.reason, 'see the docs')}{detail}."


def place_page(place: Place, simulated: bool) -> str:
    return render_page(
        "inspect_place.html",
        place=place,
        simulated=simulated,
        verdict=verdict(place),
        allowed=allowed,
        image=_image(5, plots.draw_places, [place], 1, WINDOW_S),
    )


def _samples(dataset: Dataset, keys: list[int]) -> dict[str, Any]:
    key = np.array(keys, np.int64)
    records, starts_s = key_record(key).tolist(), key_start_s(key).tolist()
    places = [place_in_dataset(dataset, *at) for at in zip(records, starts_s, strict=True)]
    return {
        "image": _image(2.9, plots.draw_places, places, 3, 0.5),
        "notes": [f"{place.record} at {place.start_s} s: {verdict(place)}" for place in places],
    }


def dataset_page(dataset: Dataset, found: Survey) -> str:
    facts = summary(dataset)
    dropped = {reason: facts["dropped"][reason] for reason in REASONS if reason in facts["dropped"]}
    dropped_h = {reason: count / _WINDOWS_AN_HOUR for reason, count in dropped.items()}
    total_h = facts["windows_total"] / _WINDOWS_AN_HOUR
    windows: Counter[str] = Counter()
    for timing in found.timings:
        windows[timing.subject] += timing.windows
    hours = {subject: count / _WINDOWS_AN_HOUR for subject, count in windows.items()}
    return render_page(
        "inspect.html",
        facts=facts,
        total_h=total_h,
        kept_h=facts["windows_kept"] / _WINDOWS_AN_HOUR,
        flow=_image(1 + 0.22 * (len(dropped) + 2), plots.draw_flow, total_h, dropped_h),
        spreads=_image(5, plots.draw_spreads, found.spreads),
        subjects=_image(3.2, plots.draw_subject_hours, hours),
        timings=sorted(found.timings, key=lambda t: (-t.pat_jumps, -t.pat_spread_s)),
        most_rows=_MOST_ROWS,
        jump_ms=round(1000 * JUMP_S),
        reasons=REASONS,
        counts={"kept": facts["windows_kept"], **dropped},
        samples={reason: _samples(dataset, keys) for reason, keys in found.samples.items()},
    )
