name: mimic-bp
version: 1
description: MIMIC-BP's published split, with its own 30 s segments and labels, from your copy

db: mimic-bp
curation_version: 2
as_published: true
whole_copy: {subjects: 1524}
download_bytes: 0

# Its segments have no times, so there is no calibrated protocol.
protocols: [subject]
split: {train: [train], validation: [val], test: [test]}
budget: standard
calibration: shrunk
models: [all]
