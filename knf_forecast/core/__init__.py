"""The network, its inputs and its training recipe, in torch and numpy alone."""
