"""The paper's grid, its signs, its trace formula and its crossings."""
