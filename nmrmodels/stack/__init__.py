"""Stacks of traces that share their lines, with amplitudes that follow a law across them."""
