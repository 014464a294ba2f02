"""The terms that problems are made of: edge and node laws, forms, walls and demands."""
