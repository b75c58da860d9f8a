"""A function for each command, from its flags to an `Outcome`.

`catalogue` has each command's help and flags, and names its module here.
"""
