"""Where things lie in a workspace. Stored files name each other by relative paths only."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Workspace:
    root: Path

    def raw(self, db: str) -> Path:
        """A database's top folder, as `fetch` fills it."""
        return self.root / "raw" / db

    def first_link(self, path: Path) -> Path | None:
        """Return the first symbolic link on the way from the root to `path`, including `path`."""
        parts = path.relative_to(self.root).parts
        steps = (self.root.joinpath(*parts[: count + 1]) for count in range(len(parts)))
        return next(filter(Path.is_symlink, steps), None)

    @property
    def unpacked(self) -> Path:
        """The files of ZIP archives. It is hidden, so that no listing takes them for records."""
        return self.root / "raw" / ".unpacked"

    @property
    def streaming(self) -> Path:
        """The files that `--discard-raw` has downloaded and not yet curated."""
        return self.root / "raw" / ".streaming"

    @property
    def streams(self) -> Path:
        """The notes in which `--discard-raw` records the subjects that it has curated."""
        return self.datasets / "streams"

    @property
    def datasets(self) -> Path:
        return self.root / "datasets"

    @property
    def dataset_shards(self) -> Path:
        return self.datasets / "shards"

    @property
    def segments(self) -> Path:
        return self.root / "segments"

    @property
    def splits(self) -> Path:
        return self.root / "splits"

    @property
    def runs(self) -> Path:
        return self.root / "runs"

    @property
    def checkpoints(self) -> Path:
        return self.root / "checkpoints"

    @property
    def jobs(self) -> Path:
        return self.root / "jobs"

    @property
    def reproductions(self) -> "Workspace":
        """The workspace inside this one where `reproduce` keeps its files."""
        return Workspace(self.root / "reproduce")
