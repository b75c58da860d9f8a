"""`Solution`, the one result type, with its second-stage plans, its duals and its display."""
