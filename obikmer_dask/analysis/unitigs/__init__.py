"""The maximal unitigs of a collection, found bucket by bucket through scratch files."""
