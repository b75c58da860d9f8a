"""The methods that prove lower bounds.

`branch_and_cut` solves the root and then searches a tree. `extensive` tries the extensive form.
"""
