from irtsae.inference.prediction.pointwise import answering as answering  # MOVED
from irtsae.inference.prediction.pointwise import by_student as by_student  # MOVED
from irtsae.inference.prediction.pointwise import (
    log_likelihood_group as log_likelihood_group,  # MOVED
)
from irtsae.inference.prediction.pointwise import thinned as thinned  # MOVED
