"""Fits with absorbed, shrunken and smooth terms: sparse Gram matrices from the workers, solved on the driver."""
