"""K-mers, minimizers and super-kmers."""
