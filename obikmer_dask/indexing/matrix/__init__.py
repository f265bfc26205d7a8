"""Choose the layout of a new layer's matrix, and build it."""
