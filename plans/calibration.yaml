# yaml-language-server: $schema=experiment.schema.json
format: 1
name: calibration
description: Set the LED current, then record the dark level and the total intensity.

steps:
  - plan: calibrate
  - plan: dark_frame
    num: 5
  - plan: total_intensity
    num: 5
