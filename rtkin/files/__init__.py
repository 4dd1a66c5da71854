"""Reading and writing the text files that users keep."""
