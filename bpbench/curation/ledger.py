"""Where every window of a dataset went."""

from collections import Counter
from typing import Any

from bpbench.arrays import WINDOW_S
from bpbench.curation.checks import REASONS
from bpbench.storage.datasets import Dataset

_MOST_LISTED = 20
GUESS_WARNING = (
    "Warning: records with no patient id were grouped by their ECG beats and their order.\n"
    "If you know who is who, give --subjects-from."
)


def ledger_content(dataset: Dataset) -> dict[str, Any]:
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
        "records": len(dataset.records),
        "subjects": len(dataset.subjects),
        "subjects_guessed": dataset.subjects_guessed,
        "windows_total": dataset.windows_kept + dropped.total(),
        "windows_kept": dataset.windows_kept,
        "dropped": dict(dropped.most_common()),
        "skipped": dataset.skipped,
        "losses": [{"record": record, "reason": loss} for record, loss in losses],
        "overlaps": dataset.overlaps,
    }


def _named(title: str, items: list[dict[str, str]]) -> list[str]:
    if not items:
        return []
    lines = [f"  {item['record']}: {item['reason']}" for item in items[:_MOST_LISTED]]
    more = len(items) - _MOST_LISTED
    return ["", title, *lines, *([f"  ... and {more:,} more; --json names all."] * (more > 0))]


def format_ledger(dataset: Dataset) -> str:
    facts = ledger_content(dataset)
    total = facts["windows_total"]

    def row(reason: str, count: int) -> str:
        numbers = f"{count:>11,}{count * WINDOW_S / 3600:>10,.2f}{count / max(total, 1):>7.1%}"
        return f"{reason:<16}{numbers}  {REASONS.get(reason, '')}".rstrip()

    kind = "Simulated dataset" if dataset.simulated else "Dataset"
    guessed = " (guessed: no patient ids)" if dataset.subjects_guessed else ""
    lines = [
        f"{kind} {dataset.name} ({dataset.fingerprint}), recipe {dataset.recipe['name']}",
        f"{facts['records']:,} records, {facts['subjects']:,} subjects{guessed}",
        "",
        f"{'':<16}{'5 s windows':>11}{'hours':>10}{'share':>7}",
        row("kept", facts["windows_kept"]),
        *(row(reason, count) for reason, count in facts["dropped"].items()),
        row("total", total),
    ]
    if dataset.subjects_guessed:
        lines += ["", GUESS_WARNING]
    if dataset.overlaps:
        pairs = len({(pair["record_a"], pair["record_b"]) for pair in dataset.overlaps})
        lines += ["", f"Pairs of records that share samples, each now one subject: {pairs:,}"]
    lines += _named(f"Skipped records: {len(dataset.skipped):,}", dataset.skipped)
    lines += _named("Parts that could not be read, counted as gaps:", facts["losses"])
    return "\n".join(lines)
