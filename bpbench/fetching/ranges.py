"""Downloads a large file as several byte ranges, since a server limits each connection's speed."""

import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context
from dataclasses import replace
from pathlib import Path

from bpbench.fetching.errors import FetchError
from bpbench.fetching.partials import claim_partial, find_partials
from bpbench.fetching.plan import File
from bpbench.fetching.remote import Remote

_LEAST_RANGE_BYTES = 512 << 10
"""Ten seconds at PhysioNet's speed, beside which one more request costs little."""
_RANGES_PER_CONNECTION = 8


def count_ranges(missing_bytes: int, total_bytes: int, connections: int) -> int:
    """Split only a file that could keep the other connections idle at the end."""
    range_bytes = max(total_bytes // (connections * _RANGES_PER_CONNECTION), _LEAST_RANGE_BYTES)
    return max(min(missing_bytes // range_bytes, connections), 1)


def _later_starts(remote: Remote, file: File, have_bytes: int, ranges: int) -> list[int]:
    begun = {partial.start for partial in find_partials(remote.root, file.path)}
    if starts := sorted(start for start in begun if 0 < start < file.size_bytes):
        return starts
    step = (file.size_bytes - have_bytes) // ranges
    if ranges == 1 or step <= 0 or not remote.client.honours_range():
        return []
    return [have_bytes + number * step for number in range(1, ranges)]


def _join(parts: dict[int, Path]) -> None:
    """Append each range to the first. After a kill in the middle of this, they overlap."""
    first, *later = parts.items()
    with first[1].open("ab") as sink:
        for start, part in later:
            with part.open("rb") as source:
                source.seek(sink.tell() - start)
                shutil.copyfileobj(source, sink)
            sink.flush()
            part.unlink()


def complete_in_ranges(
    remote: Remote, file: File, part: Path, ranges: int, advance: Callable[[int], None]
) -> bool:
    """Fill `part`, unchecked. Return False, with nothing done, if the file is not to be split."""
    starts = _later_starts(remote, file, part.stat().st_size, ranges)
    if not starts:
        return False

    def download(start: int, end: int | None) -> None:
        extent = replace(file.extent, start=start, end=end)
        with parts[start].open("ab") as sink:
            remote.client.download(file.path, sink, extent, lambda: None, advance)

    with ExitStack() as stack:
        parts = {0: part}
        for start in starts:
            parts[start] = stack.enter_context(claim_partial(remote.root, file.path, start))
        try:
            with ThreadPoolExecutor(len(parts)) as pool:
                ends = [*starts, file.extent.end]
                # The context says how an error message spells settings.
                results = [
                    pool.submit(copy_context().run, download, start, end)
                    for start, end in zip(parts, ends, strict=True)
                ]
            for result in results:
                result.result()
        except FetchError as error:
            if not error.temporary:
                for useless in parts.values():
                    useless.unlink(missing_ok=True)
            raise
        _join(parts)
    return True
