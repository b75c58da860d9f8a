"""The modules of `nn` as they are trained, their loss, and the export of trained weights to numpy.

They work on standardised data, which `packing` lays out in batches of one shape.
"""
