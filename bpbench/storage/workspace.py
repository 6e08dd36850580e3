"""Where things lie in a workspace. Stored files name each other by relative paths only."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Workspace:
    root: Path

    def raw(self, db: str) -> Path:
        """A database's top folder, as `fetch` fills it."""
        return self.root / "raw" / db

    @property
    def unpacked(self) -> Path:
        """The files of ZIP archives. It is hidden, so that no listing takes them for records."""
        return self.root / "raw" / ".unpacked"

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
