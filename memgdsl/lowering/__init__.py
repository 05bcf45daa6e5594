"""Turns the analysed model into matrices for the back end, and into a linopy model."""
