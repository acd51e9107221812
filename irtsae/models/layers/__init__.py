"""The structures of the population, one file each. `layer` says what one is; `stack` lists them."""
