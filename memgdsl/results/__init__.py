"""Results in the terms of the source: named values with units, saved and opened again."""
