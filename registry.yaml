# The models that `bpbench evaluate` knows. docs/models.md explains each key.
# Figures under `reported` are the papers' own, on their own data and splits.

models:
  # Baselines

  mean:
    kind: naive
    summary: The mean of the training labels
    builder: bpbench.models.baselines:Mean
    parameters: 1

  hold:
    kind: naive
    summary: The subject's calibration reading, repeated
    protocols: [calibrated]
    builder: bpbench.models.baselines:Mean
    parameters: 1

  heart-rate:
    kind: baseline
    summary: A straight line in heart rate
    builder: bpbench.models.baselines:Line
    options: {measurement: hr_bpm}
    parameters: 2

  pat:
    kind: baseline
    summary: A straight line in pulse arrival time
    builder: bpbench.models.baselines:Line
    options: {measurement: pat_s}
    parameters: 2

  # The core papers

  kamanditya2024: &kamanditya2024
    summary: Conv1D-LSTM on two beats, with RR intervals
    fidelity: assumed
    citation: >-
      Kamanditya B, Fuadah YN, Mahardika T NQ, Lim KM. Continuous blood pressure prediction system
      using Conv-LSTM network on hybrid latent features of photoplethysmogram (PPG) and
      electrocardiogram (ECG) signals. Scientific Reports, 2024.
    builder: bpbench.models.papers.kamanditya2024:build
    options: {lstm: true, rr: true}
    input:
      mode: beatpair
      filters: &ecg-2-20-ppg-05-20
        ecg: {low_hz: 2, high_hz: 20}
        ppg: {low_hz: 0.5, high_hz: 20}
    per_target: true
    training: {batch: 64, epochs: 100, patience: 10}
    speed: {backend: jax, xla: true, matmul: [tensorflow, jax]}
    parameters: 35137
    recipe: kamanditya2024
    protocol: random
    test_percent: 23
    validation_percent: 8
    reported:
      sbp: {mae: 5.317, md: 0.031, sd: 7.263, cp5: 59.634, cp10: 86.001, cp15: 94.970}
      dbp: {mae: 3.296, md: -0.162, sd: 4.764, r: 0.918, cp5: 80.041, cp10: 95.418, cp15: 98.613}
      note: >-
        Tables 2 and 3: MIMIC-III, 431 subjects, each on both sides of the split; the best of ten
        folds, chosen on the test set. The headline SBP error, 5.306, is the variant without RR.
    assumptions:
      - >-
        The paper counts 37,265 parameters in its text and 37,625 in Table 4. The layers that it
        describes come to 35,137 with RR and 35,105 without, and those are what we build.
      - The max pooling has size 2, and the branches are joined on channels, giving 5 steps of 32.
      - Without the LSTM, the joined features are flattened.
      - The softplus output is linear here, because targets are standardised. In mmHg the two agree.
      - Adam at 0.001, batch 64, and up to 100 epochs with a patience of 10. The paper gives none.
      - Filters are second-order Butterworth, and each segment is scaled to -1..1.
      - Each subject's 77/23 split is taken to be shuffled.
      - We choose weights on validation data. The paper keeps the best of ten folds on its test set.
