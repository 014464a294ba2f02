"""One module for each format. Each parses a source into named arrays, and no more."""
