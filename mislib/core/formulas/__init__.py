"""From the text of a formula, or a list of names, to regressors."""
