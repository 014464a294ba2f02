"""The classes that users pose problems with, and the solutions that they get."""
