models:
  liu2024-half:
    extends: liu2024
    summary: liu2024, with its estimate's share starting at one half and not at zero
    builder: variants.py:liu
    options: {share: 0.5}

  schlesinger2020-no-dropout:
    extends: schlesinger2020
    summary: schlesinger2020, without dropout
    builder: variants.py:schlesinger
    options: {dropout: 0.0}
