"""KNF as a darts model."""
