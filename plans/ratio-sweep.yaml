# yaml-language-server: $schema=experiment.schema.json
format: 1
name: ratio-sweep
description: The paper's series, from a few patterns to all, with two sets of patterns for each.

metadata:
  sample: test chart

analyses: [bpdn, tv]

steps:
  - plan: calibrate
  - plan: noiselet_scan
    size: 256
    sweep:
      ratio: [0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0]
      seed: [0, 1]
