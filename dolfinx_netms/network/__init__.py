"""The distributed graph, its coefficients and generators."""
