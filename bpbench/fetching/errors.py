"""What could not be fetched, and whether asking again may help."""

from dataclasses import dataclass

CANNOT_RESUME = "The server cannot resume"


class FetchError(Exception):
    """One file cannot be had. The fetch names it and goes on."""

    def __init__(self, reason: str, *, temporary: bool = False) -> None:
        super().__init__(reason)
        self.reason = reason
        self.temporary = temporary
        self.file = ""

    def failure(self, record: str) -> "FetchFailure":
        reason = f"{self.file}: {self.reason}" if self.file else self.reason
        return FetchFailure(record, reason, self.temporary)


class NotFoundError(FetchError):
    """The server has no such file."""


class ForbiddenError(NotFoundError):
    """S3 answers so for a file that it lacks. Any other server is turning us away."""

    def __init__(self, reason: str, *, by_s3: bool) -> None:
        super().__init__(reason)
        self.by_s3 = by_s3


class BadContentError(FetchError):
    """The bytes that came are not the file."""


class TruncatedError(BadContentError):
    """The bytes that came are the start of a file whose end is missing."""


class TransientError(FetchError):
    """The network or the server failed, and may not the next time."""

    def __init__(self, reason: str, *, refused: bool = False, wait_s: float = 0.0) -> None:
        super().__init__(reason, temporary=True)
        self.refused = refused
        """The request was turned away, as one connection too many would be."""
        self.wait_s = wait_s
        self.resent_bytes: int | None = None
        """How much the server sent, if it had ignored Range and started the file again."""


@dataclass(frozen=True, order=True)
class FetchFailure:
    record: str
    reason: str
    temporary: bool = False
    """False for a defect in what the server holds, which a rerun will meet again."""
