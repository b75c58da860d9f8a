"""Second stages with integer variables: their MIP solves, and heuristics that give them a start."""
