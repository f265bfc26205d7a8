"""From the text of files to base codes, and from answers to text."""
