"""Two-stage stochastic programs solved through a learned, convex recourse cost."""
