"""What all formats share: text, numbers, names, and the contents that they parse into."""
