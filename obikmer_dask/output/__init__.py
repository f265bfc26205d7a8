"""Where results go, and the text formats of other programs."""
