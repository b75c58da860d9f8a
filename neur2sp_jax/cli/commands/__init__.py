"""One module a command. Each has a docstring, its `FLAGS`, and `run`."""
