"""The Flax modules, their loss, and the export of trained weights to numpy."""
