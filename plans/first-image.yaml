# yaml-language-server: $schema=experiment.schema.json
format: 1
name: first-image
description: Calibrate, then take one picture with the paper's patterns.

metadata:
  sample: first light

steps:
  - plan: calibrate
  - plan: noiselet_scan
    size: 128
    ratio: 0.3
