"""How many windows `curate` keeps with a wrong value, once modelled faults are put into real ones.

python -m benchmarks.ward_faults FOLDER [--db NAME] [--records 100]
"""

import argparse
from pathlib import Path

import numpy as np

from bpbench.curation.blocks import signal_at
from bpbench.curation.checks import make_check_set
from bpbench.curation.measures import analyse
from bpbench.curation.recipe import load_recipe
from bpbench.errors import RecordError
from bpbench.sources.listing import list_records
from bpbench.sources.opening import open_record
from bpbench.sources.recording import ROLES, ReadOptions
from tests.support import faults

WINDOWS = 30
JUDGE = make_check_set(load_recipe("standard").limits)
TOLERANCES = {"sbp": 5, "dbp": 5, "hr_bpm": 8, "pat_s": 0.08}
IN_PART = "cuff damping held_beats cut_peaks ringing balloon_pump tall_t_waves pacing true_fall"
WHOLE = "ecg_as_ppg pressure_as_ppg pressure_and_ppg_swapped ppg_as_ecg inverted_ppg"


def judged(signals):
    measures = analyse({role: x.astype(np.float32) for role, x in signals.items()}).measures
    return measures, JUDGE.reasons(measures) == 0


def clean_records(folder, db, count):
    refs = list_records(db, folder, ReadOptions()).records
    for index in np.random.default_rng(0).permutation(len(refs)):
        try:
            pieces = list(open_record(refs[index], ReadOptions()).pieces())
        except RecordError:
            continue
        signals = {role: signal_at(pieces, role, 0, WINDOWS * 625) for role in ROLES}
        if np.isfinite(list(signals.values())).all() and judged(signals)[1].mean() > 0.8:
            count -= 1
            yield signals
        if not count:
            return


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--db", default="local")
    parser.add_argument("--records", type=int, default=100)
    flags = parser.parse_args()
    records = list(clean_records(flags.folder, flags.db, flags.records))
    verdicts = [judged(clean) for clean in records]
    print(f"{len(records)} records. Of the windows that were kept before the change:\n")
    print("| Modelled change | Changed | Of those, kept | Unchanged | Of those, kept |")
    for name in (*IN_PART.split(), *WHOLE.split()):
        changed, kept = [], []
        for clean, (truth, was_kept) in zip(records, verdicts, strict=True):
            signals = {role: x.copy() for role, x in clean.items()}
            getattr(faults, name)(signals)
            found, is_kept = judged(signals)
            off = [abs(found[key] - truth[key]) > most for key, most in TOLERANCES.items()]
            off.append(np.isnan(found["sbp"]) | (name in WHOLE.split()))
            changed += np.any(off, axis=0)[was_kept].tolist()
            kept += is_kept[was_kept].tolist()
        parts = (np.array(kept)[np.array(changed) == side] for side in (True, False))
        cells = (f"{len(part):,} | {f'{part.mean():.0%}' if len(part) else '-'}" for part in parts)
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
