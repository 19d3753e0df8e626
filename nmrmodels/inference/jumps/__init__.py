"""A reversible-jump chain over the number of lines, which gives the ratios of evidences."""
