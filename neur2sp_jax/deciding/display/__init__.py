"""How a solution reads: shared by the terminal, the notebook and the report."""
