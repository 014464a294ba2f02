"""Steppers, which yield a system's states, and the observers that keep what is wanted of them."""
