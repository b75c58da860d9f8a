"""What keeps a solve accurate: scaling, presolve, and checks of what a solver returns."""
