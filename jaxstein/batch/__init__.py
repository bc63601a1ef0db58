"""Many surfaces or models at once: slots, devices and hosts."""
