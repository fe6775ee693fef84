"""Each job as a site does it: load the rows, answer from them, and finish."""
