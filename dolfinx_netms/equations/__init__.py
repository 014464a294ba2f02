"""The one equation: its unknowns, the contract of its terms, and their sum."""
