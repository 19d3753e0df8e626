"""Finding the modes of a posterior, for a given number of lines or for any."""
