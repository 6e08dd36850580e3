models:
  # The networks that train in under three minutes. Each tries its own learning rate, 0.001, and two others.
  panwar2020-tuned:
    extends: panwar2020
    search: &rates
      training.learning_rate: [0.0003, 0.001, 0.003]

  lenet1d-tuned:
    extends: lenet1d
    search: *rates

  mahardika2023-tuned:
    extends: mahardika2023
    search: *rates

  gonzalez2023-tuned:
    extends: gonzalez2023
    search: *rates

  gonzalez2023-unet-tuned:
    extends: gonzalez2023-unet
    search: *rates

  # Each of these changes one of our assumptions. They are scored only on validation subjects.
  joung2023-unscaled:
    extends: joung2023
    input: {scale: none}

  joung2023-paper-rate:
    extends: joung2023
    training: {short_learning_rate: 0.0001}
