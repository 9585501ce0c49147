"""The Monte Carlo studies, one file or a few for each paper."""
