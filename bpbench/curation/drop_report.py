"""Where every subject, record and window of a dataset went."""

import re
import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from bpbench.arrays import USUAL_PAT_S, WINDOW_S
from bpbench.curation.checks import REASONS
from bpbench.errors import counted
from bpbench.sources.databases import DATABASES
from bpbench.spelling import respell_reason
from bpbench.storage.datasets import Dataset, RecordInfo

_MOST_LISTED = 20
MISNAMED = {
    "wrong_ecg": "Name the right channels with --signals.",
    "wrong_ppg": "Name the right channels with --signals. If they are right, filter out the noise.",
    "inverted_ppg": "Invert the PPG with --signals ppg=-NAME.",
}
"""The reasons that doubt a whole channel, and what to do about each."""

# A manifest holds only the message with which a record was skipped, so that is what is matched.
_SKIP_CAUSES = {
    "not_selected": ("outside the database or the suite", "on no side of|not named as|copies of"),
    "not_waveform": ("numerics, not a waveform", "numerics, not a waveform"),
    "duplicate": ("another copy of a record", "another copy of|beside unpacked|unpacked beside"),
    "absent": ("listed, but missing in whole or in part", "not on disk|but not found|^not fetched"),
    "no_subject": ("no subject was assigned to it", "^no subject:"),
    "no_label": ("the table has no usable reading for it", "has no usable reading"),
    "neonatal": ("a neonatal record", "neonatal record"),
    "lacks_signal": ("it lacks a needed signal", "among its signals|never occur|no signal named"),
    "too_short": ("it is too short", "^it lasts |one long gap"),
    "unreadable": ("it could not be read", ""),
}
"""Each cause's meaning and pattern. A record gets the first cause that its message matches."""
_STANDS_FOR_MANY = re.compile(r"like ([\d,]+) others$|\(([\d,]+) left out\)$|^lists ([\d,]+) that")
_STEPS = {
    "found": "found",
    "skipped": "skipped",
    "read": "read",
    "no_window": "kept no window",
    "kept": "kept",
}


@dataclass(frozen=True)
class RecordOutcome:
    """What curation did with one record."""

    record: str
    subject: str | None
    """None for a skipped record whose subject is not known."""
    outcome: str
    """`skipped`, `no_window` or `kept`."""
    reason: str
    """Why it was skipped, or the main reason for its dropped windows. Empty if it lost nothing."""
    windows_kept: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    message: str = ""
    records: int = 1
    """More than one where a single message stands for many skipped records."""


def _skipped_subjects(dataset: Dataset) -> list[str | None]:
    """Return the subject of each skipped record: as stored, or else as the record's name gives it.

    Names are trusted only if they also give every record that was read its subject.
    """
    subjects = [item.get("subject") for item in dataset.skipped]
    db = DATABASES.get(dataset.db)
    subject_of = db.subject_of if db and db.has_patient_ids else None
    if subject_of and all(subject_of(r.record) == r.source_subject for r in dataset.records):
        subjects = [item.get("subject") or subject_of(item["record"]) for item in dataset.skipped]
    merged = {record.source_subject: record.subject for record in dataset.records}
    return [subject and merged.get(subject, subject) for subject in subjects]


def _skipped_outcome(item: dict[str, str], subject: str | None) -> RecordOutcome:
    name, message, records = item["record"], item["reason"], 1
    cause = next(key for key, (_, pattern) in _SKIP_CAUSES.items() if re.search(pattern, message))
    if many := _STANDS_FOR_MANY.search(message):
        others, left_out, absent = (int(count.replace(",", "")) for count in many.groups("0"))
        subject, records = None, left_out or absent or others + 1
    return RecordOutcome(name, subject, "skipped", cause, message=message, records=records)


def _read_outcome(record: RecordInfo) -> RecordOutcome:
    """Gaps are the main reason only if there is no other, since they say nothing of the signal."""
    dropped = record.dropped
    reason = max(dropped, key=lambda name: (name != "no_signal", dropped[name], name), default="")
    if record.windows_kept:
        outcome = "kept"
    else:
        outcome, reason = "no_window", reason or "no_signal"
    return RecordOutcome(
        record.record, record.subject, outcome, reason, record.windows_kept, dropped
    )


def record_outcomes(dataset: Dataset) -> list[RecordOutcome]:
    """List every record that was found, in order of name."""
    skipped = map(_skipped_outcome, dataset.skipped, _skipped_subjects(dataset))
    outcomes = [*map(_read_outcome, dataset.records), *skipped]
    return sorted(outcomes, key=lambda outcome: outcome.record)


def _flow(outcomes: list[RecordOutcome]) -> dict[str, dict[str, Any]]:
    """Count records and subjects at each step. A subject is lost where their last record is."""
    reasons = list(dict.fromkeys([*_SKIP_CAUSES, *REASONS, *(each.reason for each in outcomes)]))
    steps, records, last = list(_STEPS), Counter[tuple[str, str]](), dict[str, tuple[str, str]]()
    for each in sorted(outcomes, key=lambda o: (steps.index(o.outcome), reasons.index(o.reason))):
        records[each.outcome, each.reason] += each.records
        if each.subject:
            last[each.subject] = each.outcome, each.reason
    subjects = Counter(last.values())

    def total(*of_steps: str) -> dict[str, Any]:
        return {
            name: sum(count for (step, _), count in counts.items() if step in of_steps)
            for name, counts in (("records", records), ("subjects", subjects))
        }

    def lost(step: str) -> dict[str, Any]:
        by_reason = [
            {"reason": reason, "records": count, "subjects": subjects[step, reason]}
            for (outcome, reason), count in records.items()
            if outcome == step
        ]
        return total(step) | {"reasons": by_reason}

    return {
        "found": total("skipped", "no_window", "kept"),
        "skipped": lost("skipped"),
        "read": total("no_window", "kept"),
        "no_window": lost("no_window"),
        "kept": total("kept"),
    }


def _flow_notes(dataset: Dataset, outcomes: list[RecordOutcome]) -> list[str]:
    """Describe the limits of the flow's counts."""
    notes, cohort = [], dataset.cohort or {}
    if cohort.get("subjects") or cohort.get("excerpts"):
        chosen = f"up to {cohort['subjects']:,}" if cohort.get("subjects") else "the"
        whole = cohort.get("whole_copy", {}).get("subjects")
        source = f" of the source's {whole:,}" if whole else ""
        notes.append(f"Only {chosen} eligible subjects{source} were chosen and are counted here.")
    if unknown := sum(each.records for each in outcomes if not each.subject):
        notes.append(f"The subject of {counted(unknown, 'skipped record')} is not known.")
    if any(record.person and not record.windows_kept for record in dataset.records):
        notes.append("Without patient ids, the number of subjects lost may be too high.")
    return notes


def flow_rows(flow: dict[str, dict[str, Any]]) -> Iterator[list[str]]:
    """Yield the flow's table: a name, the records, the subjects and a meaning in each row."""
    meanings = REASONS | {cause: meaning for cause, (meaning, _) in _SKIP_CAUSES.items()}

    def row(name: str, counts: dict[str, Any], meaning: str = "") -> list[str]:
        return [name, f"{counts['records']:,}", f"{counts['subjects']:,}", meaning]

    for step, counts in flow.items():
        yield row(_STEPS[step], counts)
        for each in counts.get("reasons", ()):
            yield row(f"  {each['reason']}", each, meanings.get(each["reason"], ""))


def format_flow(facts: dict[str, Any]) -> str:
    """Format the flow of a drop report's content for the terminal."""
    rows = [["", "records", "subjects", ""], *flow_rows(facts["flow"])]
    lines = [f"{name:<19}{n:>8}{people:>10}  {text}".rstrip() for name, n, people, text in rows]
    hint = "`bpbench export --what records` lists what was dropped from each record."
    return "\n".join([*lines, *facts["flow_notes"], hint])


def guess_warning(dataset: Dataset) -> str:
    how = (
        "records with no patient id were grouped into subjects by their ECG beats and their order."
        if "ecg" in dataset.signals
        else "each record with no patient id is treated as a separate subject,\nso one person may "
        "be in both the training set and the test set."
    )
    return respell_reason(
        f"Warning: {how}\nIf you know which subject each record belongs to, give --subjects-from."
    )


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
        f"{usual:g} s after its R peak.\nIf the other records come from the same monitor, their "
        f"arrival times can be wrong by a whole beat.\nA recipe with `usual_pat_s: {better}` "
        "corrects this."
    )


def drop_report_content(dataset: Dataset) -> dict[str, Any]:
    dropped: Counter[str] = Counter()
    for record in dataset.records:
        dropped.update(record.dropped)
    losses = [(record.record, loss) for record in dataset.records for loss in record.losses]
    outcomes = record_outcomes(dataset)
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
        "flow": _flow(outcomes),
        "flow_notes": _flow_notes(dataset, outcomes),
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
        lines.append(f"  ... and {more:,} more; --json lists them all.")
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
        format_flow(facts),
        "",
        f"{'':<16}{'5 s windows':>11}{'hours':>10}{'share':>7}",
        row("kept", facts["windows_kept"]),
        *(row(reason, count) for reason, count in facts["dropped"].items()),
        row("total", total),
    ]
    if counts := dataset.readings:
        lines += ["", f"Readings kept: {counts.kept:,} of {counts.total:,}"]
        lines += _record_list("Readings that were not kept:", counts.lost, "reading")[1:]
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
        fate = "left as published" if dataset.as_published else "each pair merged into one subject"
        lines += ["", f"Pairs of records that share samples, {fate}: {pairs:,}"]
    lines += _record_list(f"Skipped records: {len(dataset.skipped):,}", dataset.skipped)
    lines += _record_list("Channels that seem not to be what their names say:", facts["misnamed"])
    lines += _record_list("Parts that could not be read, counted as gaps:", facts["losses"])
    return "\n".join(lines)
