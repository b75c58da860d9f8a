"""The surrogate and its LP and MIP formulations. Imports no JAX, Flax or Orbax."""
