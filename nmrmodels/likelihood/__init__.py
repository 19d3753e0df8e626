"""Array maths of the marginal likelihood: a dense reference, the kernels and the Op."""
