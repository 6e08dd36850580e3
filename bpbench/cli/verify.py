"""`bpbench verify`."""

from collections import defaultdict

from bpbench.cli.options import Common
from bpbench.cli.output import print_json, print_text
from bpbench.errors import BpbenchError, UsageError


def command(common: Common) -> None:
    """Check every stored file against its checksum, and say how to remake any damaged file."""
    from bpbench.execution.cores import allowed_cores
    from bpbench.maintenance.verify import verify
    from bpbench.storage.damage import note_damage

    workspace = common.workspace
    report = verify(workspace, allowed_cores())
    rows, by_fix = [], defaultdict(list)
    for problem in note_damage(workspace, report.problems):
        file = problem.file.relative_to(workspace.root).as_posix()
        rows.append({"file": file, "problem": problem.cause, "fix": problem.fix})
        by_fix[problem.fix].append(f"{file} {problem.cause}")
    if common.json:
        counts = {"ok": not rows, "checked": report.checked}
        print_json({**counts, "problems": rows, "unfinished": report.unfinished})
    else:
        lines = [line for fix, files in by_fix.items() for line in (*files, f"  {fix}")]
        lines += [
            f"Dataset '{name}' is unfinished: see `bpbench status`." for name in report.unfinished
        ]
        if not report.checked:
            lines.append(f"{workspace.root} holds no stored file.")
        elif not rows:
            lines.append(f"All {report.checked:,} files match their checksums.")
        print_text("\n".join(lines))

    if rows and all(problem.newer for problem in report.problems):
        raise UsageError(f"{rows[0]['file']} {rows[0]['problem']}", rows[0]["fix"])
    if rows:
        raise BpbenchError(
            f"{len(rows):,} of {report.checked:,} files failed the check.",
            "Running the commands again remakes only the files that failed.",
        )
