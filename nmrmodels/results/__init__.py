"""The layout of a result, and what can be worked out from a result alone."""
