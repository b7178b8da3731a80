"""The shipped prior: its weights, the synthetic series that it saw, and its training command."""
