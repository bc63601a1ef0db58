"""Matrices to the transform: factorisation, signs, trace formula, crossing analysis."""
