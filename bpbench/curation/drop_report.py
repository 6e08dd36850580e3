"""Where every window of a dataset went."""

import statistics
from collections import Counter
from collections.abc import Iterator
from typing import Any

from bpbench.arrays import USUAL_PAT_S, WINDOW_S
from bpbench.curation.checks import REASONS
from bpbench.errors import counted
from bpbench.spelling import respell_reason
from bpbench.storage.datasets import Dataset

_MOST_LISTED = 20
MISNAMED = {
    "wrong_ecg": "Name the right channels with --signals.",
    "wrong_ppg": "Name the right channels with --signals. If they are right, filter out the noise.",
    "inverted_ppg": "Turn the PPG over with --signals ppg=-NAME.",
}
"""The reasons that doubt a whole channel, and what to do about each."""


def guess_warning(dataset: Dataset) -> str:
    how = (
        "records with no patient id were grouped by their ECG beats and their order."
        if "ecg" in dataset.signals
        else "each record with no patient id is taken for a subject of its own,\n"
        "so one person may be on both sides of a split."
    )
    return respell_reason(f"Warning: {how}\nIf you know who is who, give --subjects-from.")


def _reading_counts(dataset: Dataset) -> dict[str, Any]:
    if not (counts := dataset.readings):
        return {}
    return {
        "readings_total": counts.total,
        "readings_kept": counts.kept,
        "readings_lost": counts.lost,
    }


def _misnamed(dataset: Dataset) -> Iterator[dict[str, str]]:
    for record in dataset.records:
        for reason in filter(record.dropped.__contains__, MISNAMED):
            recorded = sum(record.dropped.values()) - record.dropped.get("no_signal", 0)
            if record.dropped[reason] > max(0.25 * (recorded + record.windows_kept), 1):
                used = ", ".join(f"{r}={'/'.join(n)}" for r, n in record.channels.items())
                text = f"{REASONS[reason]} ({used}). {MISNAMED[reason]}"
                yield {"record": record.record, "reason": text}


def _arrival_warning(dataset: Dataset) -> str | None:
    """Only an irregular rhythm gives a time outside the usual range, and shows it to be wrong."""
    low, high = dataset.recipe.get("usual_pat_s") or USUAL_PAT_S
    known = [record.pat_s for record in dataset.records if record.pat_s is not None]
    outside = [pat_s for pat_s in known if not low - 0.1 <= pat_s <= high + 0.1]
    if len(outside) <= 0.15 * len(known) or len(outside) == len(known):
        return None
    usual = statistics.median_low(outside)
    better = f"[{max(usual - 0.15, -0.3):.2f}, {min(usual + 0.15, 1.7):.2f}]"
    return (
        f"Warning: in {len(outside):,} of {len(known):,} records the pulse arrives about "
        f"{usual:g} s after its R peak.\nIf the others come from the same monitor, their arrival "
        f"times can be a whole beat out.\nA recipe with `usual_pat_s: {better}` mends that."
    )


def drop_report_content(dataset: Dataset) -> dict[str, Any]:
    dropped: Counter[str] = Counter()
    for record in dataset.records:
        dropped.update(record.dropped)
    losses = [(record.record, loss) for record in dataset.records for loss in record.losses]
    return {
        "dataset": dataset.name,
        "fingerprint": dataset.fingerprint,
        "db": dataset.db,
        "recipe": dataset.recipe,
        "simulated": dataset.simulated,
        "inputs": [role for role in dataset.signals if role != "abp"],
        "reference": dataset.info.reference,
        "records": len(dataset.records),
        "subjects": len(dataset.subjects),
        "subjects_guessed": dataset.subjects_guessed,
        "windows_total": dataset.windows_kept + dropped.total(),
        "windows_kept": dataset.windows_kept,
        **_reading_counts(dataset),
        "dropped": dict(dropped.most_common()),
        "skipped": dataset.skipped,
        "losses": [{"record": record, "reason": loss} for record, loss in losses],
        "overlaps": dataset.overlaps,
        "misnamed": list(_misnamed(dataset)),
        "arrival_warning": _arrival_warning(dataset),
        "suite": dataset.suite and dataset.suite.name,
        "lacks": dataset.suite.shortfalls if dataset.suite else [],
    }


def _record_list(title: str, items: list[dict[str, str]], name: str = "record") -> list[str]:
    if not items:
        return []
    lines = [f"  {item[name]}: {item['reason']}" for item in items[:_MOST_LISTED]]
    if (more := len(items) - _MOST_LISTED) > 0:
        lines.append(f"  ... and {more:,} more; --json names all.")
    return ["", title, *lines]


def format_drop_report(dataset: Dataset) -> str:
    facts = drop_report_content(dataset)
    total = facts["windows_total"]

    def row(reason: str, count: int) -> str:
        numbers = f"{count:>11,}{count * WINDOW_S / 3600:>10,.2f}{count / max(total, 1):>7.1%}"
        return f"{reason:<16}{numbers}  {REASONS.get(reason, '')}".rstrip()

    kind = "Simulated dataset" if dataset.simulated else "Dataset"
    guessed = " (guessed: no patient ids)" if dataset.subjects_guessed else ""
    lines = [
        f"{kind} {dataset.name} ({dataset.fingerprint}), recipe {dataset.recipe['name']}",
        f"{counted(facts['records'], 'record')}, {counted(facts['subjects'], 'subject')}{guessed}"
        + ("" if "ecg" in dataset.signals else ", PPG alone"),
        "",
        f"{'':<16}{'5 s windows':>11}{'hours':>10}{'share':>7}",
        row("kept", facts["windows_kept"]),
        *(row(reason, count) for reason, count in facts["dropped"].items()),
        row("total", total),
    ]
    if counts := dataset.readings:
        lines += ["", f"Readings kept: {counts.kept:,} of {counts.total:,}"]
        lines += _record_list("Those that were not kept:", counts.lost, "reading")[1:]
    if filled := dataset.info.filled_records:
        lines += ["", f"Records under {WINDOW_S} s, filled by repeating their beats: {filled:,}"]
    if facts["lacks"]:
        lines += ["", *(f"Warning: {lack}" for lack in facts["lacks"])]
    if dataset.subjects_guessed:
        lines += ["", guess_warning(dataset)]
    if facts["arrival_warning"]:
        lines += ["", facts["arrival_warning"]]
    if dataset.overlaps:
        pairs = len({(pair["record_a"], pair["record_b"]) for pair in dataset.overlaps})
        fate = "left as published" if dataset.as_published else "each now one subject"
        lines += ["", f"Pairs of records that share samples, {fate}: {pairs:,}"]
    lines += _record_list(f"Skipped records: {len(dataset.skipped):,}", dataset.skipped)
    lines += _record_list("Channels that seem not to be what their names say:", facts["misnamed"])
    lines += _record_list("Parts that could not be read, counted as gaps:", facts["losses"])
    return "\n".join(lines)
