# Who may queue what. A name that begins with a colon is a regular expression; null matches all
# in an allowed list, and nothing in a forbidden one.
user_groups:
  root: # filters what any group can be given
    allowed_plans: [null]
    forbidden_plans: [":^_"]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
    allowed_functions: [null]
    forbidden_functions: [":^_"]
  primary: # the group of `spc run --queue` and of the standard clients
    allowed_plans: [":.*"]
    forbidden_plans: [null]
    allowed_devices: [":?.*:depth=3"]
    forbidden_devices: [null]
    allowed_functions: []
    forbidden_functions: [":.*"]
