"""Small global spaces for load patterns that are known beforehand."""
