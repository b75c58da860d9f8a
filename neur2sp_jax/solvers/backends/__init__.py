"""One module for each solver library. Each is imported only when that solver is used."""
