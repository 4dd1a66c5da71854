"""The Python code that opens the devices, prepares the loop, runs it and exchanges data with it."""
