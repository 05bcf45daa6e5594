"""Helpers for writing models: the catalogue of components, new models, and imported networks."""
