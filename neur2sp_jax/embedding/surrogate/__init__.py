"""A fitted surrogate as numpy data: its network, domain, measured quality and file."""
