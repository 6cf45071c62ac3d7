"""Reading and writing files of rankings."""
