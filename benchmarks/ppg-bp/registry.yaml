models:
  # González et al. tuned their ResNet for each dataset, and the built-in entry has the settings for UCI.
  gonzalez2023-ppg-bp:
    extends: gonzalez2023
    summary: ResNet with squeeze-and-excitation on PPG, in its authors' configuration for PPG-BP
    options: {first_kernel: 9, kernel: 5, blocks: 4}
    input: {seconds: 2.1, points: 262}
    training: {batch: 32}
    reported:
      sbp: {mae: 13.62}
      dbp: {mae: 8.61}
      note: PPG-BP in five folds, from the authors' results notebook.

  pulse-svr: &pulse
    summary: Support vector regression on the features of the mean pulse
    kind: ours
    builder: pulse_models.py:svr
    features: pulse_models.py:pulse
    per_target: true
    input: {signals: [ppg], filters: {ppg: {low_hz: 0.3, high_hz: 16}}, scale: none}

  pulse-forest:
    <<: *pulse
    summary: A random forest on the features of the mean pulse
    builder: pulse_models.py:forest

  pulse-forest-demographics:
    <<: *pulse
    summary: A random forest on the features of the mean pulse, and on age, sex and BMI
    builder: pulse_models.py:forest
    features: pulse_models.py:pulse_and_demographics
