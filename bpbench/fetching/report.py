"""What a download brought, and what to tell the user about it."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from bpbench.console import log
from bpbench.errors import BpbenchError, counted
from bpbench.fetching.errors import CANNOT_RESUME, FetchFailure
from bpbench.fetching.request import FetchRequest, without_password
from bpbench.sources.channels import roles_in_words
from bpbench.sources.databases import ZipServer, database
from bpbench.spelling import setting

_FAILURES_SHOWN = 20


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.0f} {unit}" if unit == "bytes" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.2f} TB"


@dataclass
class FetchReport:
    """What the workspace now holds of a request; after a dry run, what it would hold."""

    request: FetchRequest
    folder: Path
    subjects: set[str] = field(default_factory=set)
    records: dict[str, float] = field(default_factory=dict)
    """The seconds of signal that were asked of each; NaN if the database does not tell."""
    total_bytes: int = 0
    new_bytes: int = 0
    """Of signal files, downloaded by this run."""
    requests: int = 0
    """Made by this run, for lists, headers and files. Each retry counts."""
    chosen: int = 0
    """Subjects with something to fetch, other shards' included."""
    looked: int = 0
    """Subjects whose headers were asked for."""
    idle: bool = False
    """This shard had nothing to fetch, but others may."""
    failures: list[FetchFailure] = field(default_factory=list)

    @property
    def hours(self) -> float:
        return sum(self.records.values()) / 3600

    @property
    def is_one_archive(self) -> bool:
        return isinstance(database(self.request.db).server, ZipServer)

    @property
    def _signals(self) -> str:
        return roles_in_words(self.request.options.roles)

    def summary(self, dry_run: bool) -> str:
        amount = (
            f"{counted(len(self.records), 'record')} of {counted(len(self.subjects), 'subject')}"
        )
        if math.isfinite(self.hours):
            amount += f", {self.hours:,.2f} hours"
        elif self.is_one_archive:
            amount = "The whole set"
        new = f"{format_bytes(self.new_bytes)} {'to download' if dry_run else 'downloaded'}"
        failed = f"; {len(self.failures):,} failed" if self.failures else ""
        asked = f"; {counted(self.requests, 'request')} made" if dry_run else ""
        size = format_bytes(self.total_bytes)
        return f"{amount}, {size}, in {self.folder} ({new}{asked}{failed})."

    def log_shortfalls(self) -> None:
        """Name the files that failed, and say if the server has too few subjects."""
        for failure in self.failures[:_FAILURES_SHOWN]:
            named = failure.reason.startswith(failure.record.rpartition("/")[0] or failure.record)
            log(f"failed: {'' if named else f'{failure.record}: '}{failure.reason}")
        if (more := len(self.failures) - _FAILURES_SHOWN) > 0:
            log(f"... and {more:,} more; `fetch --json` names them all.")
        if not self.is_one_archive and 0 < self.chosen < (self.request.subjects or 0):
            usable = f"{counted(self.chosen, 'subject')} with {self._signals}"
            log(
                f"Only {usable} could be read."
                if self.failures
                else f"The server has only {usable}."
            )

    def _cut_archive_error(self) -> BpbenchError | None:
        """Return an error if the server always cuts the archive, since a rerun would not help."""
        cut = [failure.record for failure in self.failures if CANNOT_RESUME in failure.reason]
        if not (self.is_one_archive and cut):
            return None
        return BpbenchError(
            f"the download of {cut[0]} breaks off each time, and the server cannot resume it.",
            f"Download {without_password(self.request.url)}{cut[0]} another way, such as in a "
            f"browser. Save it as {self.folder / cut[0]}, and then run the same command again.",
        )

    def temporary_error(self) -> BpbenchError | None:
        """Return an error if some files failed for a reason that a second try may mend."""
        if not (temporary := sum(failure.temporary for failure in self.failures)):
            return None
        return self._cut_archive_error() or BpbenchError(
            f"{counted(temporary, 'file')} could not be downloaded from the server just now.",
            "The other files are kept. Run the same command again to fetch only what is missing.",
        )

    def nothing_usable_error(self) -> BpbenchError:
        if self.failures:
            return self._cut_archive_error() or BpbenchError(
                "nothing usable was fetched.", "The failures above say why."
            )
        return BpbenchError(
            f"nothing usable was fetched: no listed record has {self._signals} together.",
            f"Check {setting('db')} and {setting('mirror')}.",
        )
