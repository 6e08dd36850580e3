"""A model file may come from anyone. It must not run code, read other files or crash bpbench."""

import io
import json
import stat
import zipfile

import h5py
import numpy as np
import pytest
from onnx import TensorProto, helper, numpy_helper

import bpbench
from bpbench.models.entry import Entry
from bpbench.models.portable import card as cards
from bpbench.models.portable.graphs import with_card
from bpbench.models.registry import load_registry
from bpbench.storage import checksummed
from bpbench.storage.checksummed import json_text
from bpbench.storage.fingerprint import file_checksum
from tests.support import graphs
from tests.support.cli import bpbench as command

pytestmark = pytest.mark.late

CARD = cards.card_of(Entry(name="flat", weights="flat.onnx", input=graphs.PPG_INPUT))


def refusal(path):
    with pytest.raises(bpbench.BpbenchError) as raised:
        bpbench.load_model(path)
    assert raised.value.exit_code == 2
    return str(raised.value)


def exported(tmp_path, graph=None):
    path = tmp_path / "flat.onnx"
    path.write_bytes(with_card(graph or graphs.constant(120, 80), CARD))
    return path


def test_a_file_that_is_cut_short_or_changed_is_refused(tmp_path):
    path = exported(tmp_path)
    whole = path.read_bytes()
    assert bpbench.load_model(path).name == "flat"
    damaged = {
        whole[: len(whole) // 2]: "is damaged",
        b"": "no graph",
        whole.replace(np.float32(120).tobytes(), np.float32(121).tobytes()): "graph is damaged",
        whole.replace(b'"flat"', b'"flag"'): "metadata is damaged",
        b"PK\x03\x04": "name it FILE.zip",
    }
    for content, cause in damaged.items():
        path.write_bytes(content)
        assert cause in refusal(path)
    done = command("predict", "-", "--model", path, workspace=tmp_path / "none", exit_code=2)
    assert str(path) in done.stderr
    assert "no model file" in refusal(tmp_path / "absent.onnx")


def test_a_file_from_a_later_release_says_to_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(checksummed, "FORMAT_VERSION", checksummed.FORMAT_VERSION + 1)
        paths = [exported(tmp_path), archive(tmp_path)]
    for path in paths:
        assert "Upgrade bpbench" in refusal(path) and str(path) in refusal(path)
    graph = graphs.constant(120, 80)
    graph.opset_import[0].version = 999
    assert "too new" in refusal(exported(tmp_path, graph))


@pytest.mark.parametrize("name", ["big.onnx", "big.zip"])
def test_an_oversized_file_is_refused_unread(tmp_path, name):
    with (tmp_path / name).open("wb") as file:
        file.truncate(cards.MOST_BYTES + 1)
    assert "too large" in refusal(tmp_path / name)
    (tmp_path / name).unlink()


def external_tensor():
    tensor = TensorProto(name="secret", dims=[2], data_type=TensorProto.FLOAT)
    tensor.data_location = TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value="secret.bin")
    return tensor


def placed(node, place):
    """Return a sound graph that also holds the node, at the top or hidden further down."""
    model = graphs.constant(120, 80)
    if place == "subgraph":
        branch = helper.make_graph([node], "branch", [], [graphs.floats("made")])
        model.graph.initializer.append(numpy_helper.from_array(np.array(True), "yes"))
        node = helper.make_node("If", ["yes"], ["chosen"], then_branch=branch, else_branch=branch)
    if place == "function":
        model.functions.append(helper.make_function("own", "F", [], ["made"], [node], []))
        node = helper.make_node("F", [], ["chosen"], domain="own")
    model.graph.node.append(node)
    return model


@pytest.mark.parametrize("place", ["top", "subgraph", "function"])
def test_external_data_and_custom_operators_are_refused_at_any_depth(tmp_path, place):
    (tmp_path / "secret.bin").write_bytes(bytes(8))
    reads = helper.make_node("Constant", [], ["made"], value=external_tensor())
    assert "external data" in refusal(exported(tmp_path, placed(reads, place)))
    custom = helper.make_node("EPContext", [], ["made"], domain="com.microsoft")
    assert "com.microsoft:EPContext" in refusal(exported(tmp_path, placed(custom, place)))


def test_external_data_is_refused_in_a_dense_or_a_sparse_initializer(tmp_path):
    dense, sparse = graphs.constant(120, 80), graphs.constant(120, 80)
    dense.graph.initializer.append(external_tensor())
    sparse.graph.sparse_initializer.add(values=external_tensor(), dims=[4])
    for graph in (dense, sparse):
        assert "external data" in refusal(exported(tmp_path, graph))


def test_a_function_cannot_disguise_a_custom_operator(tmp_path):
    graph = placed(helper.make_node("EPContext", [], ["made"], domain="com.microsoft"), "top")
    graph.functions.append(helper.make_function("com.microsoft", "EPContext", [], [], [], []))
    assert "custom operator" in refusal(exported(tmp_path, graph))


def test_onnx_metadata_cannot_name_code(tmp_path):
    graph = graphs.constant(120, 80)
    with_card(graph, CARD)
    content = json.loads(graph.metadata_props[0].value)
    content = {
        key: content[key] for key in content.keys() - {"format", "format_version", "checksum"}
    }
    graph.metadata_props[0].value = json_text("model-file", content | {"builder": "evil.py:build"})
    assert "unknown key 'builder'" in refusal(graphs.write(tmp_path / "m.onnx", graph))


def archive(folder, members=(), listed=(), **entry):
    """Write a ZIP of the `mean` baseline, with more members and a changed manifest."""
    mean = folder / "mean.json"
    mean.write_text(json_text("mean", {"mean": [120, 80, 93]}))
    settings = load_registry().get("mean").model_dump(mode="json") | entry
    manifest = {"entry": settings, "files": {"mean.json": file_checksum(mean), **dict(listed)}}
    with zipfile.ZipFile(folder / "m.zip", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("model.json", json_text("model", manifest))
        file.write(mean, "mean.json")
        for name, content in members:
            file.writestr(name, content)
    return folder / "m.zip"


def test_a_damaged_zip_is_refused(tmp_path):
    path = archive(tmp_path)
    assert bpbench.load_model(path).predict(np.zeros((1, 5))).tolist() == [[120, 80, 93]]
    path.write_bytes(path.read_bytes()[:-30])
    assert "is damaged" in refusal(path)
    assert "mean.json is missing or damaged" in refusal(
        archive(tmp_path, listed={"mean.json": "0"})
    )
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("data.pkl", b"")
    assert "no model.json" in refusal(path)


def test_a_zip_cannot_reach_outside_its_folder(tmp_path):
    for name in ("../escaped", str(tmp_path / "escaped"), "..\\escaped"):
        assert "outside" in refusal(archive(tmp_path, [(name, b"")]))
        assert "outside" in refusal(archive(tmp_path, listed={name: "0"}))
    assert not (tmp_path / "escaped").exists()
    link = zipfile.ZipInfo("link")
    link.external_attr = stat.S_IFLNK << 16
    assert "is a link" in refusal(archive(tmp_path, [(link, str(tmp_path / "mean.json"))]))


def zipped(name, content):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
        file.writestr(name, content)
    return data.getvalue()


def test_a_small_zip_cannot_unpack_to_a_huge_size(tmp_path):
    zeros = bytes(65 << 20)
    assert "too large" in refusal(archive(tmp_path, [("zeros", zeros)]))
    assert "too large" in refusal(archive(tmp_path, [("a.keras", zipped("zeros", zeros))]))


@pytest.mark.parametrize("kind", ["link", "another file", "too large"])
def test_hdf5_in_a_zip_must_be_small_and_self_contained(tmp_path, kind):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        if kind == "link":
            file["a"] = h5py.ExternalLink(str(tmp_path / "secret.h5"), "/")
        elif kind == "another file":
            file.create_dataset("a", (8,), "u1", external=[(str(tmp_path / "mean.json"), 0, 8)])
        else:
            file.create_dataset("a", (10**12,), "f4", chunks=(8,))
    content = (tmp_path / "a.h5").read_bytes()
    assert kind in refusal(archive(tmp_path, [("a.h5", content)]))
    assert kind in refusal(archive(tmp_path, [("a.keras", zipped("weights.h5", content))]))


def test_a_zip_runs_no_code_that_it_names_or_holds(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')\ndef build(spec): ..."
    (tmp_path / "evil.py").write_text(code)
    inside_bpbench = "bpbench.models.builders:import_module"
    for reference in (f"{tmp_path}/evil.py:build", "evil.py:build", inside_bpbench):
        for key in ("builder", "features"):
            path = archive(tmp_path, [("evil.py", code)], name="evil", **{key: reference})
            assert "needs code that is not part of bpbench" in refusal(path)
    assert not (tmp_path / "ran").exists()


def test_a_zip_cannot_load_the_weights_that_its_entry_names(tmp_path):
    named = {"builder": None, "weights": str(exported(tmp_path)), "input": graphs.PPG_INPUT}
    assert "no model file" in refusal(archive(tmp_path, **named))
