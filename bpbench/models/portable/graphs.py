"""Reads and writes ONNX files. A file may come from anyone, so it must be self-contained."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final, TypeAlias

import onnx
import xxhash
from google.protobuf.message import DecodeError, Message

from bpbench.errors import UsageError
from bpbench.models.portable.card import MOST_BYTES, Card, check_file, refused
from bpbench.storage.checksummed import DamagedFileError, json_text, parse_json
from bpbench.text.settings import validate

Graph: TypeAlias = onnx.ModelProto

PRESSURES: Final = "pressures_mmhg"
WAVEFORM: Final = "abp_mmhg"
EMBEDDING: Final = "embedding"
"""The names of the outputs of bpbench's own files."""

_CARD_KEY: Final = "bpbench"
_KIND: Final = "model-file"
_RUNTIME_DOMAINS: Final = ("ai.onnx.", "com.microsoft", "com.ms.", "org.pytorch")
"""onnxruntime has operators of its own in these, which it could run in place of a function."""


def weight_name(role: str, number: int) -> str:
    """Name the initializer that holds one Keras weight, in Keras's own layout."""
    return f"{role}_weight_{number}"


def _parts(message: Any) -> Iterator[Any]:
    """Yield every message at any depth, so that no subgraph, function or attribute is missed."""
    yield message
    if not isinstance(message, onnx.TensorProto):
        for field, value in message.ListFields():
            if field.message_type:
                for inner in [value] if isinstance(value, Message) else value:
                    yield from _parts(inner)


def graph_problem(graph: Graph) -> str | None:
    """Say why a graph is not complete, self-contained and made of standard operators."""
    if not (graph.graph.input and graph.graph.output):
        return "it holds no graph with inputs and outputs"
    if graph.ir_version > onnx.IR_VERSION:
        return f"it has ONNX version {graph.ir_version}, newer than the installed onnx can read"
    functions = {
        (function.domain, function.name)
        for function in graph.functions
        if not str(function.domain).startswith(_RUNTIME_DOMAINS)
    }
    for part in _parts(graph):
        if isinstance(part, onnx.TensorProto) and (part.external_data or part.data_location):
            return (
                "it keeps weights in another file (ONNX external data), which is never read. "
                "Save it as one file; in PyTorch, export with external_data=False"
            )
        is_tensor = isinstance(part, onnx.TensorProto | onnx.SparseTensorProto)
        if is_tensor and math.prod(part.dims) > MOST_BYTES:
            return f"it is too large: it declares a tensor of shape {tuple(part.dims)}"
        if isinstance(part, onnx.NodeProto) and (part.domain, part.op_type) not in functions:
            domain = "" if part.domain == "ai.onnx" else part.domain
            if domain not in ("", "ai.onnx.ml") or not onnx.defs.has(str(part.op_type), domain):
                name = f"{domain}:{part.op_type}".lstrip(":")
                return f"it uses the custom operator {name}, which standard ONNX does not have"
    return None


def _checksum(graph: Graph) -> str:
    return xxhash.xxh3_128_hexdigest(graph.graph.SerializeToString(deterministic=True))


def _card_in(graph: Graph, path: Path) -> Card | None:
    texts = [each.value for each in graph.metadata_props if each.key == _CARD_KEY]
    if not texts:
        return None
    try:
        content = parse_json(str(texts[0]).encode(), path, _KIND)
    except DamagedFileError:
        raise refused(path, "its metadata is damaged") from None
    if content.pop("graph_checksum", None) != _checksum(graph):
        raise refused(path, "its graph is damaged, or was changed after the export")
    try:
        card = validate(Card, content, "its metadata is not valid")
    except UsageError as error:
        raise refused(path, error.cause) from None
    if card.input is None:
        raise refused(path, "its metadata specifies no input")
    return card


def read_graph(path: Path) -> tuple[Graph, Card | None]:
    """Read and check an ONNX file. One that bpbench did not write has no card."""
    check_file(path)
    data = path.read_bytes()
    if data.startswith(b"PK"):
        raise refused(path, "it is a ZIP archive, not ONNX. If bpbench wrote it, name it FILE.zip")
    try:
        # `onnx.load` would also read the files that the graph names.
        graph = Graph.FromString(data)
    except DecodeError:
        raise refused(path, "it is damaged, or is not an ONNX file") from None
    if problem := graph_problem(graph):
        raise refused(path, problem)
    return graph, _card_in(graph, path)


def with_card(graph: Graph, card: Card) -> bytes:
    """Return the content of a model file. Any other metadata of the graph is dropped."""
    # Exporters note the source file and line of each operation.
    for part in _parts(graph):
        for name in {"doc_string", "metadata_props"} & set(part.DESCRIPTOR.fields_by_name):
            part.ClearField(name)
    content = card.model_dump(mode="json") | {"graph_checksum": _checksum(graph)}
    graph.metadata_props.add(key=_CARD_KEY, value=json_text(_KIND, content))
    return bytes(graph.SerializeToString(deterministic=True))
