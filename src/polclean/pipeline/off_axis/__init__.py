"""What the dishes do away from the pointing centre: the primary beam, and leakage of I into P."""
