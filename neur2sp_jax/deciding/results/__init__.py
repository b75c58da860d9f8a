"""`Solution`, the one result type, and what can be read from it.

`plans` and `extensive_duals` solve the recourse again for its values and its duals.
`wording` puts a result into words, and `display` shows those as terminal text or as HTML.
"""
