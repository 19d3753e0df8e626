"""The ways to solve a description, behind one interface."""
