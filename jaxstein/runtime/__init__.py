"""The machine: compiling, the cache of programs, devices, threads and other processes."""
