"""The de Bruijn graph and its unitigs."""
