"""From a k-mer to its row, or to the proof that it has none."""
