"""From a whole spectrum's model to a result."""
