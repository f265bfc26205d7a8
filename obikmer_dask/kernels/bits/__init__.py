"""Words, packed integers, bit vectors and counting sorts."""
