"""Several pointings in one image, and one pointing about another centre."""
