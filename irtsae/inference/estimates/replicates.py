from irtsae.inference.prediction.replicates import answers_at as answers_at  # MOVED
from irtsae.inference.prediction.replicates import blocks as blocks  # MOVED
from irtsae.inference.prediction.replicates import replicate as replicate  # MOVED
from irtsae.inference.prediction.replicates import total_scores as total_scores  # MOVED
from irtsae.inference.prediction.replicates import with_new_areas as with_new_areas  # MOVED
