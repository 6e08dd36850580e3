"""How many windows `curate` keeps with a wrong value, once modelled faults are put into real ones.

python -m benchmarks.ward_faults FOLDER [--db NAME] [--inputs ppg] [--curation-version N]

With `irregular` or `slow` for FOLDER, the faults go into modelled signals with those rhythms.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from bpbench.curation.blocks import signal_at
from bpbench.curation.checks import make_check_set
from bpbench.curation.measures import analyse
from bpbench.curation.recipe import CURATION_VERSION, UNSTATED_VERSION, load_recipe
from bpbench.errors import RecordError
from bpbench.sources.databases import database
from bpbench.sources.listing import list_records
from bpbench.sources.opening import open_record
from bpbench.sources.recording import INPUTS, ROLES, ReadOptions
from tests.support import faults
from tests.support.rhythms import in_rhythm

WINDOWS = 30
TOLERANCES = {"sbp": 5, "dbp": 5, "hr_bpm": 8, "pat_s": 0.08}
IN_PART = (
    "cuff damping held_beats cut_peaks cut_troughs abp_motion ppg_motion ringing balloon_pump "
    "tall_t_waves pacing true_fall"
)
WHOLE = "ecg_as_ppg pressure_as_ppg pressure_and_ppg_swapped ppg_as_ecg inverted_ppg"
OF_THE_ECG = ("tall_t_waves", "pacing", "ppg_as_ecg")
MODELLED = {
    "irregular": ("fibrillation", "fast fibrillation", "ectopic beats", "bigeminy"),
    "slow": ("sinus at 45", "sinus at 33", "slow fibrillation", "dropped beats"),
}


def judged(signals, recipe, roles=ROLES):
    measures = analyse({role: signals[role].astype(np.float32) for role in roles}, recipe).measures
    return measures, make_check_set(recipe.limits, roles).reasons(measures) == 0


def clean_records(folder, db, count):
    """Yield the same records, whichever version and inputs are then tested."""
    if rhythms := MODELLED.get(str(folder)):
        yield from (in_rhythm(rhythms[n % 4], n // 4, WINDOWS / 12) for n in range(count))
        return
    oldest = load_recipe("standard", version=UNSTATED_VERSION)
    refs = list_records(db, folder, ReadOptions()).records
    for index in np.random.default_rng(0).permutation(len(refs)):
        try:
            pieces = list(open_record(refs[index], ReadOptions()).pieces())
        except RecordError:
            continue
        signals = {role: signal_at(pieces, role, 0, WINDOWS * 625) for role in ROLES}
        if np.isfinite(list(signals.values())).all() and judged(signals, oldest)[1].mean() > 0.8:
            count -= 1
            yield signals
        if not count:
            return


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--db", default="local")
    parser.add_argument("--records", type=int, default=100)
    parser.add_argument("--curation-version", type=int, default=CURATION_VERSION)
    parser.add_argument("--inputs", choices=INPUTS, default="ecg,ppg")
    flags = parser.parse_args()
    recipe = load_recipe("standard", version=flags.curation_version)
    recipe = replace(recipe, usual_pat_s=database(flags.db).usual_pat_s)
    roles = (*INPUTS[flags.inputs], "abp")
    records = list(clean_records(flags.folder, flags.db, flags.records))
    verdicts = [judged(clean, recipe, roles) for clean in records]
    share = np.mean([kept for _, kept in verdicts])
    print(
        f"{len(records)} records. Of the {share:.1%} of windows that were kept before a change:\n"
    )
    print("| Modelled change | Changed | Of those, kept | Unchanged | Of those, kept |")
    for name in (*IN_PART.split(), *WHOLE.split()):
        if name in OF_THE_ECG and "ecg" not in roles:
            continue
        changed, kept = [], []
        for clean, (truth, was_kept) in zip(records, verdicts, strict=True):
            signals = {role: x.copy() for role, x in clean.items()}
            getattr(faults, name)(signals)
            found, is_kept = judged(signals, recipe, roles)
            off = [abs(found[key] - truth[key]) > most for key, most in TOLERANCES.items()]
            off.append(np.isnan(found["sbp"]) | (name in WHOLE.split()))
            if name == "ppg_motion":  # It spoils the model's input, and leaves the labels alone.
                off.append((signals["ppg"] != clean["ppg"]).reshape(WINDOWS, -1).mean(axis=1) > 0.5)
            changed += np.any(off, axis=0)[was_kept].tolist()
            kept += is_kept[was_kept].tolist()
        parts = (np.array(kept)[np.array(changed) == side] for side in (True, False))
        cells = (f"{len(part):,} | {f'{part.mean():.1%}' if len(part) else '-'}" for part in parts)
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
