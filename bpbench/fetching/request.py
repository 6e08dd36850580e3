"""What a user asks `fetch` for."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

from bpbench.arrays import WINDOW_S
from bpbench.errors import UsageError
from bpbench.sources.databases import WfdbServer, database
from bpbench.sources.excerpts import Excerpts
from bpbench.sources.recording import INPUTS, ReadOptions
from bpbench.spelling import setting

STARTER_SUBJECTS = 20
STARTER_HOURS = 1.0
FOLDER_ENDING = r"(-\d+x\d+s(-one-record)?(-ppg)?)?"
"""What `FetchRequest.folder` may add to a database's name. `clean` and `list` go by it."""


@dataclass(frozen=True)
class FetchRequest:
    db: str
    url: str
    """The top folder, ending in a slash."""
    subjects: int | None
    """How many to choose; None takes every one listed, or every one named."""
    max_s: float
    names: tuple[str, ...] | None
    starter: bool
    copy_url: str | None = None
    """Asked before `url`. A user's own mirror has none."""
    excerpts: Excerpts | None = None
    """Taken of each subject, where the server's files can be cut."""
    suite: str | None = None
    """As the user named it."""
    inputs: str = "ecg,ppg"

    @property
    def options(self) -> ReadOptions:
        """Which signals a segment must hold to be fetched."""
        return ReadOptions(roles=(*INPUTS[self.inputs], "abp"))

    @property
    def folder(self) -> str:
        """Below `raw/`. Excerpts have headers of their own, so they lie apart from whole files."""
        if self.excerpts and isinstance(database(self.db).server, WfdbServer):
            size = f"{self.excerpts.count}x{self.excerpts.windows * WINDOW_S}s"
            one = "-one-record" if self.excerpts.one_record else ""
            alone = "-ppg" if self.inputs == "ppg" else ""
            return f"{self.db}-{size}{one}{alone}"
        return self.db

    @property
    def command(self) -> str:
        """The command that asks for the same again."""
        words = ["bpbench", "fetch", "--db", self.db]
        if self.names is not None:
            words += ["--records", "FILE"]
        if self.subjects is not None:
            words += ["--subjects", str(self.subjects)]
        elif self.names is None:
            words.append("--all")
        if math.isfinite(self.max_s):
            words += ["--max-hours", f"{self.max_s / 3600:.12g}"]
        if self.inputs == "ppg":
            words += ["--inputs", "ppg"]
        if self.suite:
            words[2:] = ["--suite", self.suite]
        if (self.url, self.copy_url) != (database(self.db).url, database(self.db).copy_url):
            words += ["--mirror", without_password(self.url)]
        return shlex.join(words)


def without_password(url: str) -> str:
    parts = urlsplit(url)
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()


def _top_folder(mirror: str) -> str:
    try:
        parts = urlsplit(mirror.strip())
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or parts.query or parts.fragment:
        raise UsageError(
            f"{setting('mirror')} '{mirror}' is not the http:// or https:// address of a folder.",
            "Give the database's top folder, as in https://HOST/mimic3wdb-matched/1.0/. "
            "A copy on disk needs no fetch: use `bpbench curate --from DIR`.",
        )
    return parts.geturl().rstrip("/") + "/"


def make_request(
    db: str,
    *,
    subjects: int | None = None,
    max_hours: float | None = None,
    names: Sequence[str] | None = None,
    everything: bool = False,
    mirror: str | None = None,
) -> FetchRequest:
    entry = database(db)
    if entry.url is None:
        raise UsageError(f"fetch cannot download '{db}'.", entry.how_to_get)
    if everything and (subjects is not None or names is not None):
        raise UsageError(
            f"{setting('everything')} cannot be used with {setting('subjects')} or "
            f"{setting('records')}.",
            "Give only one of them.",
        )
    if subjects is not None and subjects < 1:
        raise UsageError(
            f"{setting('subjects', subjects)} asks for no subjects.", "Give 1 or more."
        )
    if max_hours is not None and not max_hours > 0:
        raise UsageError(
            f"{setting('max_hours', max_hours)} asks for no signal.", "Give more than 0."
        )
    if names is not None and not names:
        raise UsageError(
            f"the {setting('records')} list is empty.", "List one record or subject on each line."
        )
    unnarrowed = subjects is None and names is None and not everything
    hours = max_hours or (STARTER_HOURS if unnarrowed else math.inf)
    return FetchRequest(
        db,
        entry.url if mirror is None else _top_folder(mirror),
        STARTER_SUBJECTS if unnarrowed else subjects,
        hours * 3600,
        None if names is None else tuple(names),
        starter=unnarrowed,
        copy_url=entry.copy_url if mirror is None else None,
    )
