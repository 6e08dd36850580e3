# bpbench evaluate --registry examples/own-model/registry.yaml --model small-cnn --budget quick
models:
  small-cnn:
    summary: Three convolutions on ECG and PPG, with the heart rate
    builder: small_cnn.py:build
    options: {filters: 8}
    input:
      signals: [ecg, ppg]
      seconds: 5
      points: 250
      filters:
        ppg: {low_hz: 0.5, high_hz: 8}
    training: {loss: mae, learning_rate: 0.002, batch: 128}
