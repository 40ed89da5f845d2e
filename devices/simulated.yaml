# yaml-language-server: $schema=bench.schema.json
# The paper's bench with no hardware: the same drivers, over emulated USB, display and DAQ.
format: 1
name: simulated

projector:
  rate_hz: 1440
  led: green

analysis:
  methods: [bpdn, tv]

devices:
  stage:
    class: ophyd.sim.SynAxis

simulation:
  scene: chart
  seed: 0
  real_time: false
  noise: 0.0004
