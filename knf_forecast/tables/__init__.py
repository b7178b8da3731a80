"""Read pandas tables as arrays on regular time grids."""
