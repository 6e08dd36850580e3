# González et al. tuned their ResNet for each dataset, and the built-in entry has the settings for UCI.
models:
  gonzalez2023-ppg-bp:
    extends: gonzalez2023
    summary: ResNet with squeeze-and-excitation on PPG, in its authors' configuration for PPG-BP
    options: {first_kernel: 9, kernel: 5, blocks: 4}
    training: {batch: 32}
    reported:
      sbp: {mae: 13.62}
      dbp: {mae: 8.61}
      note: PPG-BP in five folds, from the authors' results notebook.
