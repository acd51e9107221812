from irtsae.inference.sampling import DRAWS as DRAWS  # MOVED
