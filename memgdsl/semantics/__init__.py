"""Gives a syntax tree its meaning: names, units, stages and data, for all instances and steps at once."""
