# Train a network on one dataset, export it, and test it on another dataset.
# The commands are in docs/model-files.md.
models:
  ppg-cnn:
    summary: Three convolutions on 2 s of PPG
    builder: ppg_cnn.py:build
    options: {filters: 16}
    input:
      signals: [ppg]
      # The input lasts 2 s because PPG-BP's recordings last only 2.1 s. The filter removes the
      # high frequencies, which differ between datasets with different sampling rates.
      seconds: 2
      points: 100
      filters:
        ppg: {low_hz: 0.5, high_hz: 8}
      scale: zscore
    training: {loss: mae, learning_rate: 0.001, batch: 64}

  ppg-cnn-as-is:
    summary: The exported network, with no further training
    weights: ppg-cnn.onnx

  ppg-cnn-ridge:
    summary: A ridge regression on the exported network's last hidden layer
    weights: ppg-cnn.onnx
    head: ridge

  ppg-cnn-finetuned:
    summary: The exported network, trained further at a tenth of the learning rate
    extends: ppg-cnn
    weights: ppg-cnn.onnx
    training: {learning_rate: 0.0001}
