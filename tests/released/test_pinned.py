"""Stored work is reused by its fingerprint, so a result must not change while that stays."""

import json

import pytest

from tests.released.pinned import PINNED, changed_in_silence, compute


@pytest.mark.slow
@pytest.mark.usefixtures("unisolated")
def test_results_change_only_together_with_their_fingerprints(tmp_path):
    now, pinned = compute(tmp_path), json.loads(PINNED.read_text())
    assert not changed_in_silence(now, pinned), "Raise a version, as CONTRIBUTING.md describes."
    assert {name: each["fingerprint"] for name, each in now.items()} == {
        name: each["fingerprint"] for name, each in pinned.items()
    }, "If a version was raised on purpose, run `python -m tests.released.pinned`."
