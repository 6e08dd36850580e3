"""Records which other workspaces link to a workspace's shard folder.

A symbolic link cannot be seen from its target, so a workspace that curates through one leaves a
note there. `clean` and `remove` then keep the shards that it needs.
"""

import os
from contextlib import suppress

from bpbench.storage.checksummed import read_json, write_json
from bpbench.storage.fingerprint import fingerprint
from bpbench.storage.workspace import Workspace

_NOTES = ".shared-with"


def note_sharing(workspace: Workspace) -> None:
    """Leave a note in the shard folder, if that is a link."""
    shards = workspace.dataset_shards
    if shards.is_symlink():
        root = os.path.relpath(workspace.root.resolve(), shards.resolve())
        path = shards / _NOTES / f"{fingerprint(root)}.json"
        # The folder may be another user's, and read-only.
        with suppress(OSError):
            write_json(path, "sharing", {"workspace": root})


def sharing_workspaces(workspace: Workspace) -> list[Workspace]:
    """List the other workspaces that left a note here and still link to this shard folder."""
    shards = workspace.dataset_shards.resolve()
    notes = [read_json(path, "sharing") for path in sorted(shards.glob(f"{_NOTES}/[!.]*.json"))]
    others = [Workspace((shards / note["workspace"]).resolve()) for note in notes]
    return [
        other
        for other in others
        if other.dataset_shards.resolve() == shards and other.root != workspace.root.resolve()
    ]
