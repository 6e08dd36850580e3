"""Compares workspaces and scores, and gives a network that is cheap to train."""

import json

from bpbench.storage.fingerprint import file_checksum


def _outputs(root):
    patterns = ("raw/**/*", "datasets/shards/*.h5", "segments/*/*.h5", "runs/*/predictions.h5")
    paths = {path.relative_to(root): path for each in patterns for path in root.glob(each)}
    return {
        name.as_posix(): path
        for name, path in paths.items()
        if path.is_file() and not any(part.startswith(".") for part in name.parts)
    }


def stored_content(root):
    """The checksum of each download, shard and table of predictions."""
    return {name: file_checksum(path) for name, path in _outputs(root).items()}


def finished_files(root):
    """For the same files, a stamp that changes if one is written again."""
    return {
        name: (path.stat().st_ino, path.stat().st_mtime_ns)
        for name, path in _outputs(root).items()
        # A dataset's shard is finished only once its receipt is written.
        if path.parent.name != "shards" or path.with_name(f"{path.name[:16]}.json").exists()
    }


def scores(rows):
    """The rows of a board, without what depends on the clock."""
    same = ("split", "windows", "coverage", "sbp", "dbp", "map")
    return {row["model"]: {key: row[key] for key in same} for row in rows}


def build_tiny(spec):
    import keras

    from bpbench.models.neural import trainer

    # Its whole training is over before the usual first checkpoint.
    trainer.CHECKPOINT_EVERY_S = 0.2
    x = keras.Input((spec.length, len(spec.signals)), name="x")
    hidden = keras.layers.Dense(8, "relu")(keras.layers.Flatten()(x))
    hidden = keras.layers.Dropout(0.1)(keras.layers.BatchNormalization()(hidden))
    return keras.Model({"x": x}, keras.layers.Dense(2)(hidden))


def tiny_network(folder):
    """The flags with which `evaluate` trains the tiny network."""
    entry = {
        "builder": f"{__file__}:build_tiny",
        "input": {"mode": "beatpair"},
        "training": {"batch": 32},
    }
    path = folder / "tiny.yaml"
    path.write_text(json.dumps({"models": {"tiny": entry}}))
    return ["--registry", path, "--model", "tiny", "--budget", "quick"]
