"""The lasso on both predictors, for more columns than rows."""
