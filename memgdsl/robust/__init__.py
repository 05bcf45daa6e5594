"""Solves two-stage robust problems from their matrices. A status never claims more than was proved."""
