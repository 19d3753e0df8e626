"""The posterior of a `metabolite_model`."""
