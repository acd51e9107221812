from irtsae.inference.prediction.plausible import CONDITIONINGS as CONDITIONINGS  # MOVED
from irtsae.inference.prediction.plausible import AbilityMoments as Abilities  # noqa: F401  # MOVED
from irtsae.inference.prediction.plausible import ability_moments as ability_moments  # MOVED
from irtsae.inference.prediction.plausible import draw_abilities as draw_abilities  # MOVED
from irtsae.inference.prediction.plausible import draw_subscales as draw_subscales  # MOVED
from irtsae.inference.prediction.plausible import plausible_table as plausible_table  # MOVED
