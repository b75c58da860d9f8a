"""The extensive form, and the cut engine with its search and its proof."""
