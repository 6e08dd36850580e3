"""Model files, which carry a trained model out of its workspace: ONNX, or a ZIP of its folder."""
