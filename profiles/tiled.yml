# Settings of the Tiled server that `spc serve` starts. It adds the data folder's catalog, the
# address and the API key, and writes the whole to services/tiled.yml in the data folder.
authentication:
  allow_anonymous_access: false # true lets anyone who can reach the server read, but not write

# For run.documents().
media_types:
  BlueskyRun:
    application/json-seq: bluesky_tiled_plugins.exporters:json_seq_exporter

uvicorn:
  access_log: false # a line for every request would fill the disk
  timeout_graceful_shutdown: 5
