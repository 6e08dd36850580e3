"""`bpbench verify`."""

import shlex
from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING

from bpbench.cli.options import Common
from bpbench.cli.output import print_json, print_text
from bpbench.errors import BpbenchError, UsageError
from bpbench.storage.workspace import Workspace

if TYPE_CHECKING:
    from bpbench.maintenance.verify import Verified


def _verify_all(workspace: Workspace) -> "Verified":
    from bpbench.execution.cores import allowed_cores
    from bpbench.fetching.receipts import check_raw
    from bpbench.maintenance.damage import Problem
    from bpbench.maintenance.verify import Verified, verify, with_reproductions

    raw = check_raw(workspace)
    stored, nested = (verify(part, allowed_cores()) for part in with_reproductions(workspace))
    again = "Rerun the `bpbench reproduce` command that made it."
    fetch = f"Run: bpbench fetch --workspace {shlex.quote(str(workspace.root))}"
    problems = [
        Problem(
            damage.path,
            f"is not as fetched: {damage.cause}.",
            damage.command.replace("bpbench fetch", fetch, 1),
        )
        for damage in raw.damaged
    ]
    problems += stored.problems
    problems += [one if one.newer else replace(one, fix=again) for one in nested.problems]
    return Verified(raw.checked + stored.checked + nested.checked, problems, stored.unfinished)


def command(common: Common) -> None:
    """Check every stored file against its checksum, and say what to rerun."""
    from bpbench.maintenance.damage import note_damage

    workspace = common.workspace
    if not workspace.root.is_dir():
        raise UsageError(f"there is no workspace at {workspace.root}.", "Check --workspace.")
    found = _verify_all(workspace)
    try:
        note_damage(workspace, found.problems)
        noted = True
    except OSError:
        noted = False

    rows, by_fix = [], defaultdict(list)
    for problem in found.problems:
        file = problem.file.relative_to(workspace.root).as_posix()
        remove = " and ".join(str(p.relative_to(workspace.root)) for p in problem.in_the_way)
        fix = f"Remove {remove}. {problem.fix}" if remove and not noted else problem.fix
        rows.append({"file": file, "problem": problem.cause, "fix": fix})
        by_fix[fix].append(f"{file} {problem.cause}")
    if common.json:
        counts = {"ok": not rows, "checked": found.checked}
        print_json({**counts, "problems": rows, "unfinished": found.unfinished})
    else:
        lines = [line for fix, files in by_fix.items() for line in (*files, f"  {fix}")]
        lines += [
            f"Dataset '{name}' is unfinished: see `bpbench status`." for name in found.unfinished
        ]
        if not found.checked:
            lines.append(f"{workspace.root} holds no stored file.")
        elif not rows:
            lines.append(f"All {found.checked:,} files match their checksums.")
        print_text("\n".join(lines))

    if rows and all(problem.newer for problem in found.problems):
        raise UsageError(f"{rows[0]['file']} {rows[0]['problem']}", rows[0]["fix"])
    if rows:
        raise BpbenchError(
            f"{len(rows):,} of {found.checked:,} files failed the check.",
            "A rerun makes only those again.",
        )
