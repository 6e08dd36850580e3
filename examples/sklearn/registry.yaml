# bpbench evaluate --registry examples/sklearn/registry.yaml --model pulse-svr --budget quick
models:
  pulse-svr:
    summary: Support vector regression on the shape of the PPG, in scikit-learn
    builder: pulse_svr.py:build
    features: pulse_svr.py:features
    options: {c: 3}
    input: {signals: [ppg], seconds: 5}
