"""Solving with a predictor's penalized information: in blocks, or sparse where it has effects. No reads."""
