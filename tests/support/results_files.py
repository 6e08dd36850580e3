"""Edits a results file as a careful forger would, with every checksum put right."""

import io
import json
import zipfile

import numpy as np
import xxhash

from bpbench.storage.checksummed import json_text


def rewritten(file, target, *changes):
    """Copy a ZIP, letting each change edit its dictionary of members."""
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for change in changes:
        change(members)
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return target


def in_manifest(change):
    def apply(members):
        content = json.loads(members["results.json"])
        del content["checksum"]
        change(content)
        members["results.json"] = json_text("results", content)

    return apply


def with_checksums(members):
    arrays = {n: xxhash.xxh3_128_hexdigest(data) for n, data in members.items() if ".npy" in n}
    in_manifest(lambda content: content.update(arrays=arrays))(members)


def in_arrays(ending, change, signed=True):
    def apply(members):
        for name in [name for name in members if name.endswith(f"{ending}.npy")]:
            np.save(data := io.BytesIO(), change(np.load(io.BytesIO(members[name]))))
            members[name] = data.getvalue()
        if signed:
            with_checksums(members)

    return apply


def in_runs(only=None, inside=None, **values):
    """Set keys in every run, or in those of the model `only`, at the top or `inside` a key."""

    def change(content):
        for run in content["runs"]:
            if only in (None, run["model"]):
                (run[inside] if inside else run).update(values)

    return in_manifest(change)
