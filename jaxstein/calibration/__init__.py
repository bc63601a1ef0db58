"""Surface to model: parameter maps, loss, optax loop, batches and devices."""
