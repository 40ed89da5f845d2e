# yaml-language-server: $schema=bench.schema.json
# The paper's bench: a LightCrafter 4500, and an OPT101 photodiode on an NI USB-6003.
# Copy it with `spc init DIR`, edit it, and check it with `spc doctor --bench FILE`.
format: 1
name: lightcrafter4500-usb6003

projector:
  rate_hz: 1440 # the paper ran at 240
  sync_planes: 1
  led: green
  led_current: 100

geometry:
  mirrors: 512
  odd_row_sign: 1 # `spc doctor` measures it

detector:
  device: Dev1
  channel: ai0
  terminal: RSE
  settling_us: 160
  saturation_volts: 3.7 # on a 5 V supply

analysis:
  methods: [bpdn, tv]
