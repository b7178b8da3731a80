"""Series, the windows cut from them, and their scaling."""
