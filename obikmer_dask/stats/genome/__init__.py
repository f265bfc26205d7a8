"""What the spectrum of a read set says of its genome."""
