"""Analysing a series of FIDs trace by trace."""
