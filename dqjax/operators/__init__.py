"""Dense, sparse and matrix-free products behind one protocol."""
