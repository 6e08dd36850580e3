"""`bpbench segment`."""

from bpbench.cli.execution_options import ExecutionFlags
from bpbench.cli.options import Common, DatasetName
from bpbench.cli.output import print_json, print_partial, print_text
from bpbench.cli.segment_options import SegmentFlags
from bpbench.errors import BpbenchError


def command(
    common: Common, flags: SegmentFlags, where: ExecutionFlags, dataset_name: DatasetName = None
) -> None:
    """Divide the signal in a dataset into labelled segments, which are a model's inputs."""
    from bpbench.segmentation.stage import segment, segments_fingerprint
    from bpbench.storage.damage import set_damage_aside
    from bpbench.storage.datasets import open_dataset

    execution, dataset = where.resolve(), open_dataset(common.workspace, dataset_name)
    spec = flags.resolve(dataset)
    set_damage_aside(common.workspace, ["segments"])
    segments = segment(dataset, spec, execution)
    facts = {
        "dataset": dataset.name,
        "fingerprint": segments_fingerprint(dataset, spec),
        "simulated": dataset.simulated,
    }
    if segments is None:
        print_partial(common, facts, execution)
    elif not len(segments):
        raise BpbenchError(
            f"no continuous stretch of signal in {dataset.name} is long enough for one segment.",
            "Choose fewer --seconds, or a recipe that keeps more.",
        )
    elif common.json:
        sizes = {"segments": len(segments), "shape": [len(segments), *segments.shape]}
        print_json(facts | sizes | {"spec": segments.spec, "shards": segments.shards})
    else:
        kind = "simulated dataset" if dataset.simulated else "dataset"
        print_text(
            f"{len(segments):,} segments of {segments.shape[0]} points ({', '.join(spec.signals)}) "
            f"from {kind} {dataset.name}\n"
            f"Fingerprint {segments.fingerprint}, in {segments.folder}"
        )
