"""One fit from start to end, for both estimators, and the Lightning code that runs it."""
