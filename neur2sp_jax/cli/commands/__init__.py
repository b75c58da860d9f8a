"""One module a command, with its `run`. `catalogue` has each one's help and flags."""
