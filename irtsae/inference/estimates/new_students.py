from irtsae.inference.prediction.scoring import score_table as score_table  # MOVED
