"""Right answers, time, memory and size on real data, beside native k-mer tools."""
