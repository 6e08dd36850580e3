# pip install torch
# bpbench evaluate --registry examples/pytorch/registry.yaml --model torch-cnn --budget quick
models:
  torch-cnn:
    summary: Three convolutions on ECG and PPG, trained in PyTorch
    builder: torch_cnn.py:TorchCnn
    options: {filters: 16}
    input: {signals: [ecg, ppg], seconds: 5, points: 250}
