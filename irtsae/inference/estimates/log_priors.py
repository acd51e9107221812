from irtsae.inference.prediction.pointwise import log_priors as log_priors  # MOVED
