"""KNF as a darts model: `KNFModel` converts darts' series and calls, and delegates to the core."""
