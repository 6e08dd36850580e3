site_name: bpbench
site_description: Curate ICU waveforms and benchmark cuffless blood-pressure models
theme: {name: readthedocs, highlightjs: false}
strict: true
hooks: [docs/hooks.py]
exclude_docs: "*.py"
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
nav:
  - Start:
      - index.md
      - tutorial.md
      - glossary.md
      - results.md
      - boards.md
  - Data:
      - studies.md
      - suites.md
      - fetch.md
      - databases.md
      - text-files.md
      - curation.md
      - subjects.md
  - Models and boards:
      - develop.md
      - evaluation.md
      - models.md
      - leaderboard.md
      - standards.md
      - joining.md
      - reproduce.md
      - predict.md
      - model-files.md
  - Reference:
      - commands.md
      - workspace.md
      - clusters.md
      - formats.md
      - performance.md
