"""The machine: compiling, the cache of programs, devices and threads."""
