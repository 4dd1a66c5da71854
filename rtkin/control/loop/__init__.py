"""The code that runs in the tick, and the memory that it works on. It is compiled, and never enters the interpreter."""
