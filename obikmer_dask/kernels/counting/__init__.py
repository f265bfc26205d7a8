"""From the super-kmers of a partition to its distinct k-mers and their counts."""
