"""`bpbench split`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bpbench.cli.options import Common, DatasetName, given
from bpbench.cli.output import print_json, print_text
from bpbench.cli.split_options import SplitFlags
from bpbench.errors import UsageError


def _table(folds: list[dict[str, Any]]) -> list[str]:
    lines = [f"{'fold':<6}{'part':<13}{'subjects':>9}{'windows':>13}"]
    for number, fold in enumerate(folds):
        for part, windows in fold["windows"].items():
            subjects = f"{len(fold['subjects'][part]):,}" if part in fold["subjects"] else ""
            lines.append(f"{number:<6}{part:<13}{subjects:>9}{windows:>13,}")
    return lines


def command(
    common: Common,
    flags: SplitFlags,
    dataset_name: DatasetName = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            metavar="FILE",
            help="Also save the split in this file. Another lab can give the file to --split to "
            "use exactly the same split.",
        ),
    ] = None,
) -> None:
    """Divide a dataset's windows into a training set, a validation set and a test set."""
    from bpbench.experiment import runner
    from bpbench.experiment.build import build_experiment
    from bpbench.experiment.datasets import stored_dataset
    from bpbench.splitting.audit import audit_warning
    from bpbench.splitting.splits import suite_departures
    from bpbench.storage.splits import write_split

    if flags.on:
        raise UsageError(
            "--on chooses which set to score, but `split` scores nothing.", "Leave out --on."
        )
    experiment = build_experiment(given(flags), stored_in=common.workspace)
    dataset = stored_dataset(common.workspace, experiment, dataset_name)
    split, content = runner.split(experiment, dataset)
    if output:
        write_split(output, content)
    caveats = {
        "simulated": any(used.simulated for used in split.datasets),
        "subjects_guessed": any(used.subjects_guessed for used in split.datasets),
        "leaks": split.settings.protocol == "random",
    }
    if common.json:
        names = {"fingerprint": split.fingerprint, "dataset": dataset.name}
        folds = {**content["folds"][0], "folds": content["folds"]}
        print_json(names | content["settings"] | caveats | folds | {"audit": content["audit"]})
        return
    notes = {
        "simulated": "The data is simulated.",
        "subjects_guessed": "The database has no patient ids, so its subjects are a guess.",
        "leaks": (
            "This protocol leaks: neighbouring windows of one subject are in both the training "
            "set and the test set."
        ),
    }
    title = (
        f"Split {split.fingerprint} of {' and '.join(used.name for used in split.datasets)}: "
        f"protocol {split.settings.protocol}, seed {split.settings.seed}"
    )
    lines = [title, *_table(content["folds"]), *(notes[key] for key in notes if caveats[key])]
    print_text(
        "\n".join(filter(None, [*lines, *suite_departures(split), audit_warning(content["audit"])]))
    )
