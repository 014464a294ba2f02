"""Our own stored files: saved spaces, and what a written network says of itself."""
