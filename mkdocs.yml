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
  - Guides:
      - mimic3.md
      - cuff-study.md
      - develop.md
      - reproduce.md
      - clusters.md
  - Results:
      - results.md
      - boards.md
  - "Reference: general":
      - glossary.md
      - commands.md
      - workspace.md
      - execution.md
      - formats.md
      - performance.md
  - "Reference: data":
      - suites.md
      - fetch.md
      - databases.md
      - text-files.md
      - studies.md
      - subjects.md
      - curation.md
  - "Reference: models and scores":
      - evaluation.md
      - models.md
      - model-files.md
      - leaderboard.md
      - standards.md
      - joining.md
      - predict.md
      - papers.md
