"""The kinds of column that a signal is made of."""
