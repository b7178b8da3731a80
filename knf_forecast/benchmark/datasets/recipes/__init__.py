"""One function for each data set, which turns its source files into the table that is scored."""
