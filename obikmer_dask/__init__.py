"""An exact, on-disk, extensible k-mer index."""
