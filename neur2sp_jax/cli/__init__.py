"""The `neur2sp` command: absl flags in, text or JSON out."""
