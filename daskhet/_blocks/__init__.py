"""Some rows of X and Z as blocks of columns, and their products."""
