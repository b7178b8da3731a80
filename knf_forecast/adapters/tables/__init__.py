"""Reading pandas tables and their time grids."""
