"""Networks and results, for files and for other programs."""
