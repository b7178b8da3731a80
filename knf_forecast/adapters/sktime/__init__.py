"""KNF as an sktime forecaster."""
