"""Second stages with integer variables.

`oracle` presolves and solves their MIPs. Where those are generalised assignment problems, a tabu
search gives the solver a start, or for a rough label takes its place.
"""
