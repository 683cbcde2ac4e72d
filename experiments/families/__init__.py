"""Families of models that are hard in different ways, each with its own exact likelihood."""

from experiments.families import discrete, line, plane, summed

FAMILIES = (*line.FAMILIES, *discrete.FAMILIES, *plane.FAMILIES, *summed.FAMILIES)
