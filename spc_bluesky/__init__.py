"""A single-pixel camera for labs that run Bluesky."""
