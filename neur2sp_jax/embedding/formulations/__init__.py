"""The rows that express a network in an LP or a MIP. Nothing here solves a model.

`rows` has the extension point, `Formulator`. `formulation` lists its implementations, picks the
one that is named or else the default, and adds the domain.
"""
