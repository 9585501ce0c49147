"""From a table and a name to a column of numbers or of labels."""
