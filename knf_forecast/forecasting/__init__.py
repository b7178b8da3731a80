"""`forecast`: a table in, and a table of forecasts out."""
