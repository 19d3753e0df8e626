"""The sweep in segments, each with its own covariance, over which distant lines are smooth."""
